"""`auto`'s one treatment of outliers, shifts and a changing variance, in the fit and online."""
