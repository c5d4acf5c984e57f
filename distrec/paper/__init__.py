"""The four experiments of the paper (section 9), for `distrec paper`."""
