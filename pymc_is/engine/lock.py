"""The lock around code that is not ours."""

import threading

#: Held while PyTensor's or an Op's own code runs. It changes global settings and warning filters
#: for a while, and two threads doing so can leave them changed for good.
FOREIGN_CODE = threading.RLock()
