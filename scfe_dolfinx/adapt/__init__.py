"""The adaptive loop, its mesh strategies, estimators and error bound."""
