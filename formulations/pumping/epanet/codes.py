"""The numbers by which EPANET's toolkit names things, under its own names without the prefix EN_."""

# Values of a node
ELEVATION = 0
PATTERN = 2
EMITTER = 3
TANKLEVEL = 8
DEMAND = 9
HEAD = 10
MINVOLUME = 18
VOLCURVE = 19
MINLEVEL = 20
MAXLEVEL = 21
TANKVOLUME = 24
MAXVOLUME = 25
CANOVERFLOW = 26
DEMANDDEFICIT = 27
DEMANDFLOW = 31

# Values of a link
DIAMETER = 0
LENGTH = 1
ROUGHNESS = 2
MINORLOSS = 3
INITSTATUS = 4
INITSETTING = 5
FLOW = 8
STATUS = 11
SETTING = 12
ENERGY = 13
LINKPATTERN = 15
PUMP_STATE = 16
PUMP_POWER = 18
PUMP_HCURVE = 19
PUMP_ECURVE = 20
PUMP_ECOST = 21
PUMP_EPAT = 22
LEAK_AREA = 26
LEAK_EXPAN = 27

# Times
DURATION = 0
HYDSTEP = 1
PATTERNSTEP = 3
PATTERNSTART = 4
REPORTSTEP = 5
RULESTEP = 7
STARTTIME = 10
HTIME = 11

# Counts
NODECOUNT = 0
LINKCOUNT = 2
PATCOUNT = 3
CONTROLCOUNT = 5
RULECOUNT = 6

# Options
TRIALS = 0
ACCURACY = 1
DEMANDMULT = 4
HEADLOSSFORM = 7
GLOBALEFFIC = 8
GLOBALPRICE = 9
GLOBALPATTERN = 10
DEMANDCHARGE = 11
SP_GRAVITY = 12
SP_VISCOS = 13
UNBALANCED = 14
DAMPLIMIT = 17
DEMANDPATTERN = 23

# Types of nodes, links and controls; flow units; head-loss formulas
JUNCTION, RESERVOIR, TANK = range(3)
CVPIPE, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)
LOWLEVEL, HILEVEL, TIMER, TIMEOFDAY = range(4)
CFS, GPM, MGD, IMGD, AFD, LPS, LPM, MLD, CMH, CMD, CMS = range(11)
HW, DW, CM = range(3)

# The parts of a rule
R_NODE = 6
R_IS_OPEN = 1
R_IS_CLOSED = 2

# A link's status, and what stands for it in a control
CLOSED = 0
OPEN = 1
SET_OPEN = 1e10

PUMP_CLOSED = 2  # a pump's state when it is switched off
CONST_HP = 0  # the type of a pump of constant power
PDA = 1  # the model of pressure-driven demands
NONE = 0  # no analysis of water quality
INITFLOW = 10  # begin again from the initial flows
NO_REPORT = 0
