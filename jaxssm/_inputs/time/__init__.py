"""Read time labels, find the calendar that they lie on, and match the rows of inputs by them.

Labels pass through `spellings` (text and numbers become dates), `detection` (dates give a
calendar), `plausibility` (warnings and refusals) and `timeline` (rows are sorted, gaps filled).

A *calendar* is an endless sequence of time points, and a *slot* is the number of one of them.
A *tick* is an integer reading of a clock. Days and months are integers counted from 1970.
Warnings are passed around as sentences without their subject, and "" means that there is none.
"""
