"""Global search: `minimize` and its parts."""
