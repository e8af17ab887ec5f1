"""Every doubt about a result's accuracy.

`matrices` looks at one result and `trials` at an experiment. Both go to `loops` and `levels`, and
answer with `findings`. An estimate may raise a doubt here, or choose what to measure. Only a
measurement states an error.
"""
