"""Echo that lies beyond the filters' reach: finding it, and proving that it is an echo at all.

`causality` owns the rule for moving the far end, for streams and files alike.

May import: engine, engine.stages.resampler, engine.stages.wide_search
"""
