"""The model: data, parameters, the likelihood in its equivalent forms, and the classifier."""
