"""What a curve shows. Each file holds one estimand, made from what any family's `Predictor` gives."""
