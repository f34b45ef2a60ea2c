"""The modes of an experiment. Each is a `Strategy`, and a line in `registry.MODES`."""
