"""How well forecasts match what followed."""
