"""Why a pixel of the ground truth is not valid. Stores keep these bits, so they never change."""

CLIPPED = 1  # the reference clips there, or the noisy frame would even without noise
OUTSIDE = 2  # the reference did not see it
MOVED = 4  # the scene changed between the frames
DEFECT = 8  # a hot or stuck pixel, in either frame
USER = 16  # the user's mask

NAMES = {CLIPPED: "clipped", OUTSIDE: "outside", MOVED: "moved", DEFECT: "defect", USER: "user"}
