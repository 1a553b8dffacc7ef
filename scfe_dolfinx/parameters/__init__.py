"""The parameters and functions of them: the box, sampling, and one maximum, mean and fit."""
