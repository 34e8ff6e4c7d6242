"""Integer and catalogue variables: which assignments of them seed the front."""
