"""From an image to the samples: the calibrated data, the model that predicts them, and its corrections."""
