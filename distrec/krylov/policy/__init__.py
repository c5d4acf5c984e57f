"""Every choice that affects only the cost of a solve.

A policy takes records of plain numbers and returns decisions. It touches no vector and no clock, so all ranks decide
alike and a job takes the same steps each time. Whatever it decides, the error estimate still judges the result.
"""
