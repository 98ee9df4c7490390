"""Sessions that carry 3270 or 5250 records. A session in character mode never enters this package.

`mode` is the way in. It asks `ibm3270` or `ibm5250` what each record means, and has `warning` tell the user.
"""
