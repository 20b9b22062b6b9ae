"""What a fitted `JointModel` says of the future, and of each subject: curves, forecasts and trajectories."""
