"""Files and frames in; coded logs and counts out."""
