"""A result in plain words. The terminal, the notebook and the page all say the same sentences.

They are made from the summary alone. One that an earlier release stored lacks the newer keys, so those are read with
`get`, and a sentence with nothing to say is "".
"""
