"""What is known of each keyword: the shape of its data, and what becomes of it.

The names and the shapes are those of the format, as OPM Flow's parser has them.
"""

import enum
import functools
import re
from typing import NamedTuple


class Fate(enum.Enum):
    """What becomes of a keyword."""

    HONOURED = enum.auto()
    HARMLESS = enum.auto()  # it sizes tables, asks for output or tunes a solver
    LEFT_OUT = enum.auto()  # it belongs to other phases, or has no effect by itself
    NOT_MODELLED = enum.auto()  # it bears on the flow of water, and stops a run if it would act
    REFUSED = enum.auto()  # without it, the grid or the wells would be others


#: Shapes: no data or records of numbers; records up to an empty one; such lists up to an empty one.
#: Any other shape is a number of records.
NUMBERS, LIST, LISTS = 0, -1, -2


class Topic(NamedTuple):
    """Keywords that share their fate, with what runs in their place.

    The keywords are patterns, listed by the shape of their data. `arrays` have a value a cell.
    """

    fate: Fate
    name: str = ""
    instead: str = ""
    numbers: str = ""
    arrays: str = ""
    record: str = ""
    lists: str = ""
    others: tuple[tuple[str, int], ...] = ()


_HONOURED = Topic(
    Fate.HONOURED,
    numbers="""RUNSPEC GRID EDIT PROPS REGIONS SOLUTION SUMMARY SCHEDULE END ENDBOX METRIC FIELD LAB
    PVT-M WATER NOGRAV NONNC NEWTRAN OLDTRAN PINCHOUT COORD ZCORN D[XYZ]V DEPTHZ COORDSYS PVTW ROCK
    DENSITY GRAVITY EQUIL PRVD AQUFETP? AQU(CT|TAB|NUM|CON)""",
    arrays=r"""ACTNUM D[XYZ] TOPS PERM[XYZ] PORO NTG MULT[XYZ]-? MULTPV MINPVV PORV DEPTH TRAN[XYZ]
    (FLUX|MULT|OPER|PVT|SAT|ROCK|EQL|FIP)NUM PRESSURE WORK\d+""",
    record="""INCLUDE IMPORT GDFILE DIMENS SPECGRID START BOX GRIDOPTS GRIDUNIT FILEUNIT MINPV
    MINPORV PINCH ROCKOPTS""",
    lists="""EQUALS ADD MULTIPLY COPY MINVALUE MAXVALUE OPERATER? EQUALREG ADDREG MULTIREG COPYREG
    FAULTS MULTFLT MULTREG[TP] NNC EDITNNCR? AQUANCON""",
)

OF_THE_SCHEDULE = Topic(
    Fate.HONOURED,
    record="TSTEP TIME WHISTCTL FBHPDEF",
    lists="""DATES WELSPECS COMPDAT COMPORD COMPLUMP CSKIN WELOPEN WPIMULT WELPI WCONPROD WCONINJE
    WCONHIST WCONINJH WELTARG WELCNTL WTMULT WTADD WEFAC WLIST GRUPTREE GEFAC""",
)

_HARMLESS = Topic(
    Fate.HARMLESS,
    numbers="""(NO)?ECHO (NO)?WARN INIT NOGGF NOSIM SIMULATE SKIPREST ENDINC SAVE CART
    UNIF(IN|OUTS?|SAVE) FMT(IN|OUT|HMD) MULT(IN|OUTS?) (NO)?(IN|RS)SPEC MONITOR NOMONITO NOCASC
    BLACKOIL FULLIMP IMPES D?IMPLICI?T AITS(OFF)? RPT(RUNSP|ONLYO?|ISOL) FILLEPS FIPOWG OUTSOL EXCEL
    NOWARNEP BIGMODEL RUNSUM SEPARATE LGRCOPY ZIPP2OFF
    DUMPFLUX RPTCPL WDRILRES DATUMR PIMULTAB CPR""",
    arrays=r"FIP\w+ (IMB|END|MISC|PLMIX|SURF|EOS|ISOL)NUM (KR|IMB)NUM\w*-? DOMAINS",
    record=r"""\w+DIMS? RPT\w+ GRIDFILE GDORIENT MAPAXES MAPUNITS MESSAGES? MESSOPTS MESSSRVC
    MSGFILE COLUMNS DEBUG EXTRAPMS FORMFEED EQLOPTS NSTACK NUPCOL MINNPCOL NUMRES OPTIONS3? PARALLEL
    MEMORY PETOPTS NRSOUT ACTPARAM UDQPARAM NEXT NEXTSTE?PL? TUNING(DP|H) ZIPPY2 SUMTHIN DATUM
    WPAVE WSEGITER WLIMTOL GCONTOL VFPCHK VFPTABL TOLCRIT PMAX EPSDEBUG MATCORR
    SOLVDIRS WPOTCALC BOUNDARY DIMPES TIGHTENP NNEWTF GUIDECAL PARAOPTS""",
    lists="""WRFT WRFTPLT WWPAVE WPAVEDEP WELDEBUG WELEVNT DATUMRX FIPSEP LICENSES TIGHTEN EPSDBGS
    RPTHM[GW]""",
    others=(("TUNINGL?", 3), ("TUNINGS", 4)),
)

_LEFT_OUT = (
    Topic(
        Fate.LEFT_OUT,
        "other phases",
        "it runs as water alone, and rates of oil count as water",
        numbers=r"""OIL GAS DISGASW? VAP(OIL|WAT) LIVEOIL GASWAT API SOLVENT (CO2|H2)(STORE?|SOL)
        STONE[12]? STONE1EX DIFFUSE (NO)?HYST RKTRMDIR HYMOBGDR S(WO|GO|LGO)F(LET)? S[WGS]FN SGWFN
        SOF[23] [GW]SF PVT(O|GW?O?|SOL) PVD[OGS] PVCD?O PVZG SDENSITY DIFF[CA]\w* DIFFC MISC P?MISC
        MSFN SORWMIS SGCWMIS TLP?MIXPAR? PPCWMAX (EN|IM)(KR|PC|PT|SPC)VD (R[SV]W?|P[BD]|API|ZMF)VD
        R[SV]CONSTT DR[SV]DTR DRSDTCON EHYSTRR WAGHYSTR JFUNCR SCALELIM ACF BIC MW
        [PTV]CRIT DENAQA VISCAQA (OIL|GAS)(DENT|VISCT|JT)""",
        arrays=r"""SWATINIT I?S(W|G)(L|U|CR|LPC)[XYZ]?-? I?SO[WG]CR[XYZ]?-? I?PC[WG]
        I?KR(O|W|G|WR|GR|ORW|ORG)[XYZ]?-? SWAT SGAS SOIL SSOL R[SV]W? PBUB PDEW OILAPI [XYZ]MF
        DIFFM?[XYZ]-?""",
        record="""ENDSCALE SCALECRS SATOPTS EHYSTR JFUNC MISCIBLE R[SV]CONST DR[SV]DT
        VAPPARS STCOND APIGROUP TZONE N?COMPS CNAMES EOS ACTCO2S THCO2MIX HYSTCHCK RTEMPA?""",
        lists="""COMPIMB COMPRP COMPINJK WSOLVENT WELLSTRE WINJGAS FIELDSEP SEPVALS GSEPCOND COMPVE
        MULTREGD WGASPROD GCON(SALE|SUMP|CAL|ENG) NCONSUMP WDFAC WDFACCOR""",
    ),
    Topic(
        Fate.LEFT_OUT,
        "tables and options",
        "what they serve is not modelled, and stops a run if it acts",
        numbers=r"""COMPOFF ENDACTIO UDT TEMP POLYMER POLYMW FOAM MICP BIOFILM SURFACT ALKALINE
        R?TEMPVD SPEC(HEAT|ROCK) VISCREF RWGSALT PERMFACT PCFACT SALT(SOL|NODE|MF)
        PLY(?!MWINJ|OPTS)\w+ PLMIXPAR SHRATE FOAM(?!OPTS)\w+ SURF(ADS|CAPD|ROCK|ST|VISC)
        (MICP|BIOF)PARA DIFFMICP BRINE PRECSALT BDENSITY ENDFIN""",
        arrays=r"THC(ONR|ONSF|ROCK|OIL|GAS|WATER) HEATCRT? ROCKFRAC TEMPI",
        record="""GUIDERAT NETWORK NETBALAN PRIORITY GUPFREQ RCMASTS DRILPRI WORKLIM ROCKCOMP
        WSEGDF(IN|MD|PA) WSEGSOLV FRICTION SALINITY FOAMOPTS PLYOPTS LGR""",
        lists="""WGRUPCON WELPRI GRUPRIG COMPSEGS UDQ WTEMP WINJTEMP WHTEMP WSKPTAB WPMITAB
        PLYMWINJ SKPR(WAT|POLY) MULTREGH AQUALIST""",
        others=(("PRORDER", 2),),
    ),
    Topic(
        Fate.LEFT_OUT,
        "tracers",
        "none is carried",
        numbers=r"TVDP\w+ TR(DCY|DIF|DIS|KPF|NHD)\w* TRACERK[MP]",
        arrays=r"TBLK\w+ TNUM\w+ DISPERC",
        record="TRACERS PARTTRAC",
        lists="TRACER WTRACER AQANTRC",
    ),
)

_NOT_MODELLED = (
    Topic(
        Fate.NOT_MODELLED,
        "groups and networks",
        "each well keeps to its own limits",
        record="LINCOM",
        lists=r"""GRUP(NET|TARG|MAST|SLAV) GCON(PROD|INJE|PRI) GPMAINT GSAT(PROD|INJE) GT(ADD|MULT)
        GNET\w+ WREGROUP BRANPROP NODEPROP NEFAC SLAVES""",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "tubing head limits and lift",
        "the limits on rates and bottom-hole pressures hold alone",
        numbers="VFPPROD VFPINJ",
        record="LIFTOPT",
        lists="WVFPDP WVFPEXP WLIFT WLIFTOPT GLIFTOPT GLIFTLIM WTHPMAX WNETDP WALQCALC",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "segments",
        "a bore has no friction and no valves",
        lists=r"WELSEGS WSEG\w+ WFRIC\w+",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "actions",
        "none is triggered",
        numbers="PYINPUT",
        record="ACTION[GRSW]? DELAYACT EXIT",
        lists="ACTIONX",
        others=(("PYACTION", 2),),
    ),
    Topic(
        Fate.NOT_MODELLED,
        "economic limits and workovers",
        "wells open and shut only as the schedule says",
        record="QDRILL",
        lists="""[WGC]ECON WECON(INJ|T) WTEST WCYCLE WELDRAW [WG]CUTBACK WCUTBACT WDRIL(TIM|PRI)
        GDRILPOT WPLUG WPWE WGORPEN WBHGLR""",
        others=(("[CG]ECONT|GCUTBACT", LISTS),),
    ),
    Topic(
        Fate.NOT_MODELLED,
        "compaction",
        "the permeability stays as given, and the rock has ROCK's compressibility or none",
        numbers="ROCKTAB[HW]? ROCK2D(TR)? ROCKWNOD OVERBURD MECH STREQUIL",
        arrays="BIOTCOEF YMODULE PRATIO SMODULUS LAME POELCOEF THELCOEF THERMEXR CSTRESS",
        record="MECHSOLV",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "threshold pressures",
        "water flows under any difference of potential",
        numbers="THPRES",
        lists="THPRESFT",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "aquifers of given flux or head, open boundaries and sources",
        "no water comes from them",
        numbers="AQU(FLUX|NNC|CHWAT|CHGAS) AQANNC BC BCCON BCPROP SOURCE",
        lists="AQUCWFAC",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "heat, salt and additives",
        "the water keeps the properties of one table",
        numbers="THERMAL WAT(DENT|VISCT|JT) PVTWSALT SALTP?VD",
        arrays="SALTP? SPOLY(MW)? SFOAM S(BIOF|CALC|MICR|OXYG|UREA) SURF",
        lists="WSALT WPOLYMER WFOAM WMICP WSURFACT WALKALIN WPOLYRED",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "effects at the bore",
        "its connections keep their factors, and it stores nothing",
        lists="WINJMULT WINJDAM WINJCLN WINJFCNC WPITAB WBOREVOL WSEED",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "local grids and coarsening",
        "the global grid runs as it is",
        numbers="COARSEN",
        record="CARFIN RADFIN4? REFINE LGRO(N|FF)",
        lists="AMALGAM LGR(FREE|LOCK)",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "restart",
        "the schedule runs from START, and the restart file's pressures are not read",
        record="RESTART",
    ),
    Topic(
        Fate.NOT_MODELLED,
        "other rules for faces",
        "cells are joined by two-point fluxes where their faces overlap, and by PINCH",
        numbers="OLDTRANR NINEPOIN",
        arrays="PINCHNUM PERM(XY|YZ|ZX)",
        record="PINCHXY MINNNCT",
        lists="PINCHREG",
    ),
)

_REFUSED = (
    Topic(
        Fate.REFUSED,
        "radial grids",
        "give a Cartesian or a corner-point grid",
        numbers="RADIAL SPIDER CIRCLE D(R|THETA)V",
        arrays="DR DTHETA (PERM|MULT|TRAN)(R|THT)-?",
        record="INRAD OUTRAD",
    ),
    Topic(
        Fate.REFUSED,
        "dual porosity",
        "give one porosity",
        numbers="DUALPORO DUALPERM DPGRID NODPPM GRAVDRB? COAL",
        arrays="SIGMAV DZMTRXV",
        record="SIGMA DZMTRX TRPLPORO NMATRIX",
    ),
    Topic(
        Fate.REFUSED,
        "saved runs",
        "give the whole deck",
        record="LOAD GETDATA",
    ),
    Topic(
        Fate.REFUSED,
        "wells on local grids or along paths",
        "give their cells in the global grid, by WELSPECS and COMPDAT",
        lists="WELSPECL COMPDAT[LMX] COMPSEGL COMPLMPL WELOPENL WPIMULTL WELTRAJ COMPTRAJ",
    ),
    Topic(
        Fate.REFUSED,
        "rare ways to give the grid or the controls",
        "write their result with other keywords",
        numbers="DZNET USEFLUX",
        record="MINPVFIL",
        lists="ADDZCORN EQLZCORN COPYBOX COLLAPSE WCONINJP? WLISTARG",
    ),
)

TOPICS = (_HONOURED, OF_THE_SCHEDULE, *_REFUSED, _HARMLESS, *_LEFT_OUT, *_NOT_MODELLED)
SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
#: The keywords that begin a block of others, which belong to them; and those that end it.
BLOCKS = dict.fromkeys(("CARFIN", "RADFIN", "RADFIN4", "REFINE"), "ENDFIN") | {"PYINPUT": "PYEND"}
BLOCKS |= {f"ACTION{kind}": "ENDACTIO" for kind in ("", *"GRSWX")} | {"DELAYACT": "ENDACTIO"}


class Keyword(NamedTuple):
    """A keyword's topic and the shape of its data."""

    topic: Topic
    shape: int
    is_array: bool = False


@functools.cache
def _rows() -> list[tuple[re.Pattern[str], Keyword]]:
    """Return the table's patterns. Plain names come first, as they prevail over any family."""
    rows = []
    for topic in TOPICS:
        groups = [(topic.numbers, NUMBERS), (topic.record, 1), (topic.lists, LIST), *topic.others]
        entries = [(names, Keyword(topic, shape)) for names, shape in groups]
        for names, entry in (*entries, (topic.arrays, Keyword(topic, NUMBERS, True))):
            rows += [(re.compile(name), entry) for name in names.split()]
    return sorted(rows, key=lambda row: "\\w" in row[0].pattern)


@functools.lru_cache(maxsize=4096)
def look_up(name: str) -> Keyword | None:
    """Return what is known of a keyword in capitals."""
    return next((entry for pattern, entry in _rows() if pattern.fullmatch(name)), None)


def topic_of(name: str) -> Topic:
    """Return that of a known keyword."""
    entry = look_up(name)
    assert entry is not None
    return entry.topic


def is_honoured(name: str) -> bool:
    """Tell whether a keyword is applied."""
    return (entry := look_up(name)) is not None and entry.topic.fate is Fate.HONOURED
