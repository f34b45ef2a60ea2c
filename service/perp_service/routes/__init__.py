"""The HTTP API. A route checks types, calls storage or the library, and shapes the answer."""
