"""The noise level function (Eq. 2b), measured on frames and fitted."""
