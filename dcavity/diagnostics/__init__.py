"""Every doubt about a result's accuracy.

`matrices` looks at one result and `trials` at an experiment. Both ask `loops`, `levels` and
`real_axis`, and answer with `findings`. `mass` says how much of the spectrum a curve shows. A rule
of thumb may raise a doubt here, but only a comparison with a right method states an error.
"""
