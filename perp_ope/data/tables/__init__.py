"""Files and frames of every form, as blocks of cells that know their line."""
