package doctor

import (
	"context"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/text"
)

const (
	checkDisk = "Read the server's log, and check the disk's space and permissions."
	addMemory = "Raise maxmemory, or add a shard."
)

// settings holds the fields of INFO and some of CONFIG, under INFO's names. It
// lacks what the server would not tell.
type settings map[string]string

func readSettings(ctx context.Context, server redis.UniversalClient) (settings, error) {
	pipe := server.Pipeline()
	info := pipe.Info(ctx)
	var configs []*redis.MapStringStringCmd
	for _, name := range []string{"maxmemory", "maxmemory-policy", "appendonly", "save", "lazyfree-lazy-expire"} {
		configs = append(configs, pipe.ConfigGet(ctx, name))
	}
	if err := keyscan.Exec(ctx, pipe); err != nil {
		return nil, err
	}
	s := settings{}
	for _, config := range configs {
		maps.Copy(s, config.Val())
	}
	if policy, ok := s["maxmemory-policy"]; ok {
		s["maxmemory_policy"] = policy
	}
	for line := range strings.Lines(info.Val()) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			s[name] = value
		}
	}
	return s, nil
}

func (s settings) has(name string) bool {
	_, ok := s[name]
	return ok
}

func (s settings) number(name string) int64 {
	n, _ := strconv.ParseInt(s[name], 10, 64) // zero if it is missing
	return n
}

// forbidden notes what could not be checked without a command.
func (e *exam) forbidden(check, what, command string) {
	e.note(Unchecked, check, fmt.Sprintf("could not check %s without %s", what, command),
		fmt.Sprintf("Ask the server's operators, or run the doctor as a user who may use %s.", command))
}

func (e *exam) checkEviction(s settings) {
	const stopEvicting = "CONFIG SET maxmemory-policy noeviction, and keep caches on another server."
	policy, limit, used := s["maxmemory_policy"], s.number("maxmemory"), s.number("used_memory")
	switch {
	case policy == "":
		e.forbidden("eviction", "the policy", "INFO or CONFIG GET")
	case policy != "noeviction" && limit == 0 && s.has("maxmemory"):
		e.note(Advice, "eviction", "the policy "+policy+" can drop counters as soon as maxmemory is set", stopEvicting)
	case policy != "noeviction":
		e.note(Problem, "eviction", "the policy "+policy+" drops counters when memory is full", stopEvicting)
	default:
		e.note(OK, "eviction", "the policy noeviction never drops a counter", "")
	}
	if policy == "noeviction" && limit > 0 && used > limit/10*9 {
		level := Advice
		if used >= limit {
			level = Problem
		}
		e.note(level, "memory", fmt.Sprintf("%s of %s is used, and writes fail when it is full", text.Size(used), text.Size(limit)),
			addMemory)
	}
	switch evicted := s.number("evicted_keys"); {
	case !s.has("evicted_keys"):
		e.forbidden("evicted", "for evictions so far", "INFO")
	case evicted > 0:
		e.note(Problem, "evicted", text.Plural(evicted, "key")+" evicted so far, maybe counters",
			"Run quota reconcile --apply to restore them. CONFIG RESETSTAT then clears this figure.")
	default:
		e.note(OK, "evicted", "no key evicted so far", "")
	}
}

func (e *exam) checkPersistence(s settings) {
	const useLog = "CONFIG SET appendonly yes, and then CONFIG REWRITE."
	switch {
	case s["rdb_last_bgsave_status"] == "err" || s["aof_last_write_status"] == "err":
		e.note(Problem, "persistence", "the last write to disk failed, after which Redis can refuse all writes (MISCONF)", checkDisk)
	case s["aof_enabled"] == "1" || s["appendonly"] == "yes":
		e.note(OK, "persistence", "the append-only file is on", "")
	case s["save"] != "":
		e.note(Advice, "persistence", "snapshots only, so a crash loses the counts since the last one", useLog)
	case s.has("save"):
		e.note(Advice, "persistence", "none, so a restart loses every counter", useLog)
	case s.has("aof_enabled"):
		e.note(Advice, "persistence", "no append-only file, so a crash loses counts", useLog)
		e.forbidden("persistence", "for snapshots", "CONFIG GET")
	default:
		e.forbidden("persistence", "what survives a restart", "INFO or CONFIG GET")
	}
}

func (e *exam) checkReplicas(s settings) {
	const maxLagSeconds = 10
	connected, current := s.number("connected_slaves"), int64(0)
	for i := range connected {
		replica := s["slave"+strconv.FormatInt(i, 10)]
		_, lag, _ := strings.Cut(replica, ",lag=")
		lag, _, _ = strings.Cut(lag, ",")
		if seconds, _ := strconv.Atoi(lag); strings.Contains(replica, "state=online") && seconds <= maxLagSeconds {
			current++
		}
	}
	switch {
	case !s.has("role"):
		e.forbidden("replicas", "for replicas", "INFO")
	case s["role"] != "master":
		e.note(Problem, "replicas", "this server is itself a replica, and cannot count", "Point the store at the primary.")
	case current < int64(e.opts.WaitReplicas):
		e.tooFewReplicas(current)
	case connected == 0:
		e.note(Advice, "replicas", "none, so counting stops while this server is down", "Add a replica, with Sentinel or Cluster to fail over.")
	case current < connected:
		e.note(Advice, "replicas", fmt.Sprintf("%d of %d behind, so a failover could lose counts", connected-current, connected),
			"See INFO replication, and check the replicas' load and network.")
	default:
		e.note(OK, "replicas", text.Plural(current, "replica")+" online", "")
	}
}

func (e *exam) tooFewReplicas(online int64) {
	e.problemOnce("replicas", fmt.Sprintf("writes wait for %s, and %d can confirm them, so each is slow and its outcome unknown",
		text.Plural(e.opts.WaitReplicas, "replica"), online), "Bring the replicas back, or lower wait_replicas.")
}
