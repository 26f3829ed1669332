"""The one model type that every reader builds."""
