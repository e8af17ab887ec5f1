"""Plain tables, which do not say what they hold. All guessing about rows and columns is here.

`from_text` and `from_frame` decide between a whole matrix (`dense`) and an `edge_list`. An edge
list is cut into `cells`; `header` finds its first edge, `columns` its nodes and weights, and
`isolated_nodes` its size. A guess that may be wrong raises a doubt, which names the option that
settles it.
"""
