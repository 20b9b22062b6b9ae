"""Files and frames to validated tables; formulas; life tables; bundled data sets."""
