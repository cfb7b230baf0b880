package redisstore

import (
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// totalCommands are the part of a plain write that goes to the running total. They share
// the round trip, the id and the fate of the day's: if Redis refuses any, the others are undone.
//
// The expiry is set at every write. A reconciliation reads from it when that was.
type totalCommands struct {
	files, bytes, expire redispipe.Command
	args                 [11]any
}

var totalSeconds any = int64(driver.TotalTTL.Seconds())

func (s *Store) attachTotal(inc *increment, w *driver.Write) {
	if w.WithTotal {
		inc.totalKey = s.totalKey(w.User)
		inc.running = w.Running
	}
}

// leavesDay reports whether the write changes the total alone. Its day is then only read.
func (inc *increment) leavesDay() bool { return inc.totalKey != "" && inc.delta == driver.Usage{} }

func (inc *increment) appendTotal(cmds []*redispipe.Command) []*redispipe.Command {
	if inc.total == nil {
		inc.total = new(totalCommands)
	}
	t := inc.total
	if inc.leavesDay() {
		inc.files.Load(redispipe.Repeatable, nil, inc.key, append(inc.args[:0:4], "hmget", &inc.key, FilesField, BytesField))
		cmds = append(cmds, &inc.files)
	}
	t.files.Load(redispipe.Durable, &inc.state, inc.totalKey, append(t.args[:0:4], "hincrby", &inc.totalKey, FilesField, &inc.running.Files))
	t.bytes.Load(redispipe.Durable, &inc.state, inc.totalKey, append(t.args[4:4:8], "hincrby", &inc.totalKey, BytesField, &inc.running.Bytes))
	t.expire.Load(redispipe.Follows|redispipe.Durable, &inc.state, inc.totalKey, append(t.args[8:8:11], "expire", &inc.totalKey, totalSeconds))
	inc.adds = append(inc.adds, &t.files, &t.bytes)
	return append(cmds, &t.files, &t.bytes, &t.expire)
}

// secureTotals repairs the expiries that a break has kept from being set.
func (s *Store) secureTotals(page []*increment) {
	var bare []redisexpiry.Expiry
	for _, inc := range page {
		if inc.totalKey == "" || inc.reads != nil {
			continue
		}
		if t := inc.total; t.expire.Err() != nil && (t.files.MayHaveRun() || t.bytes.MayHaveRun()) {
			bare = append(bare, totalExpiry(inc.totalKey))
		}
	}
	s.expiry.Repair(bare...)
}
