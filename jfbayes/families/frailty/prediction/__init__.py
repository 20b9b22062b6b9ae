"""What a frailty model hands to the prediction engine."""
