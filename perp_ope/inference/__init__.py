"""From an estimate to intervals: cluster-robust covariance, multiplicity, confidence sequences."""
