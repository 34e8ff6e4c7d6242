from jaxpareto._entry.trace import trace
from jaxpareto._placement.grid import simplex_grid
