package main

// The contenders that targets refer to.
const (
	addPlain     = "quota Add"
	addScripts   = "quota Add, scripts"
	addAlone     = "quota Add, one caller"
	addAloneCtx  = "quota Add, one caller, cancellable"
	addMillion   = "quota Add, 1M users"
	addLevelDB   = "quota Add, LevelDB"
	applyIDs     = "quota Apply with an id, scripts"
	reserve      = "quota Reserve and Commit"
	rangeMonth   = "quota Range of 30 days"
	separate     = "EXISTS, HINCRBY twice, EXPIRE"
	ulule        = "ulule/limiter"
	redisRate    = "go-redis/redis_rate"
	rueidisMulti = "rueidis DoMulti"
	autoPipeline = "go-redis AutoPipeline"
	rawSocket    = "the same commands on a raw socket"
	pipeAlone    = "go-redis pipeline, one caller"
	monthOfReads = "30 separate reads"
	bareLevelDB  = "goleveldb, locked read-modify-write"
)

// contenders puts each of ours next to what it is compared with.
func contenders() []contender {
	const monthUsers, overloadCallers = 10_000, 4096
	return []contender{
		{name: rawSocket, open: openRawSocket, charted: true},
		{name: addPlain, open: openAdd(false), charted: true},
		{name: rueidisMulti, open: openRueidis, charted: true},
		{name: autoPipeline, open: openAutoPipeline, charted: true},
		{name: separate, open: openSeparateCalls, charted: true},
		{name: redisRate, open: openRedisRate, charted: true},
		{name: ulule, open: openUlule, charted: true},
		{name: addScripts, open: openAdd(true), charted: true},
		{name: applyIDs, open: openApply(true, 1)},
		{name: "quota Apply of 16 with ids, scripts", open: openApply(true, 16)},
		{name: "quota Apply with an id", open: openApply(false, 1)},
		{name: reserve, open: openReserve(false)},
		{name: "quota Reserve and Commit, scripts", open: openReserve(true)},
		{name: addMillion, open: openAdd(false), users: 1_000_000},
		{name: addAlone, open: openAdd(false), callers: 1},
		{name: pipeAlone, open: openPipelinePerCall, callers: 1},
		{name: addAloneCtx, open: openCancellableAdd, callers: 1},
		{name: rangeMonth, open: openRange, users: monthUsers},
		{name: monthOfReads, open: openSeparateReads, users: monthUsers},
		{name: addLevelDB, open: openLevelDB},
		{name: bareLevelDB, open: openBareLevelDB},
		{name: "quota peak mix", open: openPeakMix},
		{name: "quota peak mix, Zipf", open: openPeakMix, zipf: true},
		{name: "quota peak mix, cluster", open: openPeakMix, cluster: true},
		{name: "quota peak mix, cluster, Zipf", open: openPeakMix, cluster: true, zipf: true},
		{name: "quota overload", open: openOverload, callers: overloadCallers},
		{name: "quota overload, 3 times as long", open: openOverload, callers: overloadCallers, spans: 3},
	}
}

// A target is the least ratio of two throughputs that quota aims for.
type target struct {
	ours, theirs string
	ratio        float64
}

var targets = []target{
	{addPlain, separate, 18},
	{addPlain, ulule, 5},
	{addPlain, redisRate, 5},
	{addPlain, rueidisMulti, 1.5},
	{addPlain, autoPipeline, 1.5},
	{addPlain, rawSocket, 0.85},
	{addAlone, pipeAlone, 0.95},
	{addScripts, ulule, 3.5},
	{applyIDs, addScripts, 0.7},
	{reserve, ulule, 1.5},
	{rangeMonth, monthOfReads, 10},
	{addLevelDB, bareLevelDB, 1},
}
