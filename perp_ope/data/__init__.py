"""Files and frames in; logs, counts and policies out."""
