# Whether the pose in the map can be trusted. It comes with every scan, and has that scan's stamp.
std_msgs/Header header

uint8 SEARCHING=0  # the place is unknown; do not navigate
uint8 TRACKING=1
uint8 DOUBTFUL=2  # the pose may be wrong
uint8 OFF_MAP=3  # the pose goes by odometry alone
uint8 state
string doubt  # the reason, unless it is tracking

float32 fit  # the share of the scan that lies on the map's walls
uint32 relocalizations  # how often the pose has been set, the first time included
