"""A front as an interactive page. Its script and style sheet are in web/."""
