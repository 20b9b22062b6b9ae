"""What a linked model hands to the prediction engine."""
