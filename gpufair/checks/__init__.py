"""What an audit checks without being asked. Nothing here changes a verdict or a p-value.

`activity` warns of results that follow the amount of data, `explanations` tells what activity and home predict for a
hotspot, and `detectable` what a verdict of no evidence rules out.
"""
