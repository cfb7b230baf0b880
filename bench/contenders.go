package main

import "time"

// The contenders that comparisons refer to.
const (
	addPlain       = "quota Add"
	addZipf        = "quota Add, Zipf"
	addTotals      = "quota Add, KeepTotals"
	addScripts     = "quota Add, scripts"
	addAlone       = "quota Add, one caller"
	addAloneCtx    = "quota Add, one caller, cancellable"
	addMillion     = "quota Add, 1M users"
	addLevelDB     = "quota Add, LevelDB"
	reserve        = "quota Reserve and Commit"
	reserveBusy    = "quota Reserve and Commit, one user"
	reserveDay     = "quota Reserve and Commit, 10k users"
	reserveMonth   = "the same over 30 days, CachePastDays"
	rangeMonth     = "quota Range of 30 days"
	peakMix        = "quota peak mix"
	peakMixZipf    = "quota peak mix, Zipf"
	peakMixCluster = "quota peak mix, cluster"
	separate       = "EXISTS, HINCRBY twice, EXPIRE"
	ulule          = "ulule/limiter"
	redisRate      = "go-redis/redis_rate"
	rueidisMulti   = "rueidis DoMulti"
	rueidisZipf    = "rueidis DoMulti, Zipf"
	autoPipeline   = "go-redis AutoPipeline"
	rawSocket      = "HINCRBY twice and EXPIRE on a raw socket"
	pipeAlone      = "go-redis pipeline, one caller"
	monthOfReads   = "30 separate reads"
	bareLevelDB    = "goleveldb, locked read-modify-write"
)

// contenders puts each of ours next to what it is compared with.
func contenders() []contender {
	const (
		monthUsers, overloadCallers = 10_000, 4096
		// A lone caller's rate jumps as the kernel moves it to Redis's core or away.
		aloneSpans = 6
	)
	return []contender{
		{name: rawSocket, open: openRawSocket, charted: true},
		{name: addPlain, open: openAdd(false), charted: true},
		{name: addTotals, open: openAddWithTotals},
		{name: rueidisMulti, open: openRueidis, charted: true},
		{name: addZipf, open: openAdd(false), zipf: true, charted: true},
		{name: rueidisZipf, open: openRueidis, zipf: true, charted: true},
		{name: autoPipeline, open: openAutoPipeline, charted: true},
		{name: separate, open: openSeparateCalls, charted: true},
		{name: redisRate, open: openRedisRate, charted: true},
		{name: ulule, open: openUlule, charted: true},
		{name: reserve, open: openReserve(false, 1, 0)},
		{name: reserveBusy, open: openReserve(false, 1, 0), users: 1},
		{name: "quota ReserveAs, Resume and Commit", open: openNamed},
		{name: "quota Reserve and Commit, scripts", open: openReserve(true, 1, 0)},
		{name: reserveDay, open: openReserve(false, 1, 0), users: monthUsers},
		{name: reserveMonth, open: openReserve(false, 30, time.Minute), users: monthUsers},
		{name: "the same over 30 days, no cache", open: openReserve(false, 30, 0), users: monthUsers},
		{name: addScripts, open: openAdd(true), charted: true},
		{name: "quota Apply with an id, scripts", open: openApply(true)},
		{name: "quota Apply with an id", open: openApply(false)},
		{name: addMillion, open: openAdd(false), users: 1_000_000},
		{name: "quota Add, 1M users not seen before", open: openFirstAdd, users: 1_000_000},
		{name: addAlone, open: openAdd(false), callers: 1, spans: aloneSpans},
		{name: pipeAlone, open: openPipelinePerCall, callers: 1, spans: aloneSpans},
		{name: addAloneCtx, open: openCancellableAdd, callers: 1, spans: aloneSpans},
		{name: rangeMonth, open: openRange, users: monthUsers},
		{name: monthOfReads, open: openSeparateReads, users: monthUsers},
		{name: addLevelDB, open: openLevelDB},
		{name: bareLevelDB, open: openBareLevelDB},
		{name: peakMix, open: openPeakMix},
		{name: peakMixZipf, open: openPeakMix, zipf: true},
		{name: peakMixCluster, open: openPeakMix, cluster: true},
		{name: "quota overload", open: openOverload, callers: overloadCallers},
		{name: "quota overload, 3 times as long", open: openOverload, callers: overloadCallers, spans: 3},
	}
}

// A comparison is the ratio of two throughputs.
type comparison struct {
	ours, theirs string
	least        float64 // below this, the run says so; zero if it is only reported
}

var comparisons = []comparison{
	{addPlain, rueidisMulti, 1.1},
	{addZipf, rueidisZipf, 1.5},
	{addTotals, addPlain, 0.5},
	{addPlain, rawSocket, 0},
	{addPlain, autoPipeline, 0},
	{addPlain, separate, 18},
	{addPlain, ulule, 5},
	{addPlain, redisRate, 5},
	{addAlone, pipeAlone, 0.95},
	{reserve, ulule, 1.3},
	{reserveMonth, reserveDay, 0.7},
	{addScripts, ulule, 3.5},
	{rangeMonth, monthOfReads, 10},
	{addLevelDB, bareLevelDB, 1},
}

// servicePeak is 240,000 writes and 150,000 reads a second.
const servicePeak = 390_000
