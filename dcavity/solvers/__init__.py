"""The numerical methods. `solving.solve` is the one way in: an operator and a request go in, and
named arrays come out. `methods` lists the folders behind it."""
