"""Turns any JSON object into numbers, the same way in training and in serving.

`schema_inference` makes an `Encoder` from sample records. The encoder gives each leaf of a record to the `fields` of
its path, in the `spelling` that they know. `monitoring` reports contexts that no longer look like the training rows.
`sentence_inference` adds the fields that an optional `text_model` reads.
"""
