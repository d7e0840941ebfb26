"""The stages in order, in this process or on a cluster, and the choice of back end."""
