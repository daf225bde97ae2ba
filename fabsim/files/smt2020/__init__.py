"""The formats of the SMT2020 testbed (Kopp, Hassoun, Kalir and Mönch, 2020).

`text_model` and `workbook_model` each gather a model's rows, and `reader` makes a fab of them.
"""
