"""Where the rows are held and worked on: on one machine, or on Spark."""
