"""Adding regions up, and the first stage of a model that forecasts them from their whole."""
