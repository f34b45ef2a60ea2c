"""What a log's unused columns say about its design, judged from a bounded excerpt."""
