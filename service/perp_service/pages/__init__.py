"""The pages for people: upload and evaluate, and watch experiments. They run no scripts."""
