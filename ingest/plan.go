package ingest

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/text"
)

// ErrOtherRows is returned for a file without ids that was counted before with other
// rows selected, if the store cannot tell which those were. Nothing has counted.
var ErrOtherRows = errors.New("was counted before with other rows or options, and its rows have no ids to tell which are new")

const (
	// summedFrom is the number of records from which a file is summed. A smaller one
	// gains little, and stays exact under any choice of rows.
	summedFrom = 1024
	// markUser holds the marks of files. It has no counter.
	markUser = "quota:ingest"
	markBits = 64
)

// A method is how a file's rows without ids count.
type method uint8

const (
	byRow    method = iota // each under an id of its own
	bySum                  // see summer
	repeated               // not at all, as all have counted
)

// A plan is a method that cannot double what an earlier run counted.
//
// The ids of sums mean the same only while the same rows go into them, and those of
// rows only under the same digest. So a run marks the file with a hash of its plan,
// and a run with another is refused. A store keeps only ids, so a mark is one id for
// each bit of the hash. A run writes its mark and then reads it, so that of two which
// differ at least one sees the other.
type plan struct {
	method    method
	rowPrefix string // of the rows' ids, if they have any
	// sumPrefix goes into the ids of the sums.
	sumPrefix fingerprint
	// names are the file's digest, and the one that it has undecoded if that differs.
	names  []string
	mark   uint64 // zero if it needs none
	owners uint64
}

// marks are the bits that some run has marked as zeros, and as ones.
type marks struct{ zeros, ones uint64 }

func (m marks) allow(mark uint64) bool { return m.zeros&mark == 0 && m.ones&^mark == 0 }

func markOf(parts ...string) uint64 {
	sum := sha256.Sum256(fingerprint{}.with(parts...))
	return binary.BigEndian.Uint64(sum[:]) | 1
}

// markID returns an id of a file. All of them share a bucket.
func (file *checkedFile) markID(name string, parts ...string) quota.UserID {
	whose := fingerprint{}.with(name, file.borrowed)
	bucket, sum := sha256.Sum256(whose), sha256.Sum256(whose.with(parts...))
	return quota.UserID{User: markUser, ID: compactid.New(binary.BigEndian.Uint32(bucket[:]), sum[:]).String()}
}

// bitIDs returns the ids of a mark, under each of the file's names.
func (file *checkedFile) bitIDs(mark uint64) (ids []quota.UserID) {
	for _, name := range file.names {
		for bit := range markBits {
			ids = append(ids, file.markID(name, strconv.Itoa(bit), strconv.FormatUint(mark>>bit&1, 2)))
		}
	}
	return ids
}

// doneIDs say that a run has counted all of these rows for these users, on whatever days.
func (file *checkedFile) doneIDs() (ids []quota.UserID) {
	for _, name := range file.names {
		ids = append(ids, file.markID(name, "done", strconv.FormatUint(file.owners, 36)))
	}
	return ids
}

func (in *Ingester) choosePlan(ctx context.Context, file *checkedFile, found *survey) error {
	file.plan = plan{rowPrefix: file.digest, names: []string{file.digest}, owners: found.sums.owners}
	if in.finder == nil || file.withoutID == 0 {
		return nil
	}
	sameRecords := true
	if in.opts.Encoding != "" {
		undecoded, records, err := undecodedDigest(ctx, file, in.reading)
		if err != nil {
			return err
		}
		if undecoded != "" && undecoded != file.digest {
			file.names, sameRecords = append(file.names, undecoded), records == file.read
		}
	}
	stored, err := in.readMarks(ctx, file)
	if err != nil {
		return err
	}
	switch {
	case stored != marks{}:
		err = in.planAgain(ctx, file, stored, &found.sums)
	case in.findsLive(): // Otherwise this run could not see the mark of one that races it.
		err = in.planAnew(ctx, file, found)
	}
	if err == nil && !sameRecords && file.rowPrefix == file.names[1] {
		err = file.otherRows()
	}
	return err
}

// planAnew goes on row by row where a run that leaves no mark has begun so.
func (in *Ingester) planAnew(ctx context.Context, file *checkedFile, found *survey) error {
	if file.read < summedFrom && len(file.names) == 1 {
		return nil
	}
	for _, name := range file.names {
		begun, err := in.findAny(ctx, found.samples.ids(name))
		if err != nil {
			return err
		}
		if begun {
			file.rowPrefix, file.mark = name, markOf("rows", name)
			return nil
		}
	}
	if file.read >= summedFrom {
		file.plan = file.summed(&found.sums)
	} else {
		file.mark = markOf("rows", file.digest)
	}
	return nil
}

// summed returns the plan that counts a file by its sums. Their ids depend on the rows
// that were selected. For example, two machines count the rows of one file with
// region=eu and with region=us, each into a LevelDB of its own, and mirror them to one
// Redis. There the first sum of one must not pass for a repeat of the other's.
func (file *checkedFile) summed(sums *summer) plan {
	p := file.summedUnder("selected sums", sums)
	p.sumPrefix = p.sumPrefix.with(strconv.FormatUint(p.mark, 36))
	return p
}

// formerlySummed is summed as format 2 has it, where the ids depend on the file alone.
func (file *checkedFile) formerlySummed(sums *summer) plan { return file.summedUnder("sums", sums) }

func (file *checkedFile) summedUnder(kind string, sums *summer) plan {
	return plan{
		method:    bySum,
		sumPrefix: fingerprint{}.with("sum", file.digest, file.borrowed),
		names:     file.names,
		mark:      markOf(kind, file.digest, strconv.FormatUint(sums.grouping, 36), strconv.FormatUint(sums.owners, 36)),
		owners:    file.owners,
	}
}

func (in *Ingester) planAgain(ctx context.Context, file *checkedFile, stored marks, sums *summer) error {
	for _, summed := range []plan{file.summed(sums), file.formerlySummed(sums)} {
		if stored.allow(summed.mark) {
			file.plan = summed
			return nil
		}
	}
	for _, name := range file.names {
		if mark := markOf("rows", name); stored.allow(mark) {
			file.rowPrefix, file.mark = name, mark
			return nil
		}
	}
	done, err := in.findAny(ctx, file.doneIDs())
	if err == nil && !done {
		err = file.otherRows()
	}
	file.method, file.rowPrefix = repeated, ""
	return err
}

func (file *checkedFile) otherRows() error {
	return fmt.Errorf("%s %w: give the options of that run, and put any other rows in a file of their own", text.Safe(file.Path), ErrOtherRows)
}

// begin marks a file before any of it counts.
func (in *Ingester) begin(ctx context.Context, file *checkedFile) error {
	if file.mark == 0 {
		return nil
	}
	if err := in.putIDs(ctx, file.bitIDs(file.mark)); err != nil {
		return err
	}
	stored, err := in.readMarks(ctx, file)
	if err == nil && !stored.allow(file.mark) {
		err = file.otherRows()
	}
	return err
}

// finish records that files have counted whole, and renews their marks so that those
// outlast the ids of their sums. If it fails, at worst a later run is refused.
func (in *Ingester) finish(ctx context.Context, files []*checkedFile) {
	for _, file := range files {
		if file.mark == 0 {
			continue
		}
		if err := in.putIDs(ctx, slices.Concat(file.bitIDs(file.mark), file.doneIDs())); err != nil {
			in.opts.Logger.Warn("quota: the file has counted, but could not be marked as done", "file", file.Path, "error", err)
			return
		}
	}
}

func (in *Ingester) readMarks(ctx context.Context, file *checkedFile) (stored marks, err error) {
	states, err := in.findIDs(ctx, slices.Concat(file.bitIDs(0), file.bitIDs(^uint64(0))))
	for i, state := range states {
		switch bit := uint64(1) << (i % markBits); {
		case state == quota.IDAbsent:
		case i < len(states)/2:
			stored.zeros |= bit
		default:
			stored.ones |= bit
		}
	}
	return stored, err
}

func (in *Ingester) findAny(ctx context.Context, ids []quota.UserID) (bool, error) {
	states, err := in.findIDs(ctx, ids)
	return slices.ContainsFunc(states, func(s quota.IDState) bool { return s != quota.IDAbsent }), err
}

func (in *Ingester) findIDs(ctx context.Context, ids []quota.UserID) (states []quota.IDState, err error) {
	err = in.patiently(ctx, func() error {
		states, err = in.finder.FindIDs(ctx, ids)
		return err
	})
	return states, err
}

func (in *Ingester) putIDs(ctx context.Context, ids []quota.UserID) error {
	seen := make([]quota.SeenID, len(ids))
	for i, id := range ids {
		seen[i] = quota.SeenID{User: id.User, ID: id.ID}
	}
	return in.patiently(ctx, func() error { return in.client.Store().PutIDs(ctx, seen) })
}
