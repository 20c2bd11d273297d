# What a node made of one input frame. The header is the frame's.
std_msgs/Header header

uint8 INITIALISING=0
uint8 TRACKING=1
uint8 STATIONARY=2
uint8 LOST=3
uint8 SKIPPED=4  # unreadable, or out of order
uint8 PAUSED=5
uint8 state
bool degraded  # the scale is only held, or the scene leaves a direction open

# Of the search. For a scan that needed none: its points near the map, and those on its surfaces.
uint32 matches
uint32 inliers

# The search's certificate. All zero if the frame needed no search.
float64 cost
float64 lower_bound
bool certified
uint64 nodes

float64 search_ms
float64 frame_ms  # from the decoded frame to its pose

# Totals since the node started.
uint64 dropped_frames  # replaced by a newer one while the node was busy
uint64 skipped_frames
