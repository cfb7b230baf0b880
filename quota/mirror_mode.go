package main

import (
	"context"
	"fmt"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
)

// modeRecord has the mode that an operator has set in a running process, until --mode
// names it too. Without it, a crash would undo the change:
//  1. A consumer starts with --mode both, and is moved on to redis-only.
//  2. It counts a message in Redis, and is killed before it commits the offset.
//  3. It comes back in both. LevelDB lacks the message's id, and counts it again.
//
// Only a LevelDB has the record, as the processes that share a Redis each have a mode.
const modeRecord = "mode"

// keptMode returns the mode that first has recorded, if any.
func keptMode(ctx context.Context, first *storeurl.Backend) (mode quota.Mode, found bool, err error) {
	if first.LevelDB == nil {
		return mode, false, nil
	}
	records, err := first.LevelDB.Records(ctx)
	if err != nil || records[modeRecord] == "" {
		return mode, false, err
	}
	if mode, err = quota.ParseMode(records[modeRecord]); err != nil {
		return mode, false, fmt.Errorf("%s: %w\nChoose one with --mode and --force-mode", first.URL, err)
	}
	return mode, true, nil
}

// resumeMode chooses between --mode and the mode that the last run was left in.
func (a *app) resumeMode(ctx context.Context, first *storeurl.Backend) error {
	if first.LevelDB == nil || !a.holdsForLong() {
		return nil
	}
	a.keepMode = func(ctx context.Context, mode quota.Mode) error {
		return first.LevelDB.PutRecord(ctx, modeRecord, mode.String(), true)
	}
	kept, found, err := keptMode(ctx, first)
	switch {
	case a.forceMode || found && a.hasMode && kept == a.mode:
		return first.LevelDB.PutRecord(ctx, modeRecord, "", true)
	case found && kept != a.mode:
		a.log.Warn("quota: going on in the mode that was set during an earlier run; give it in --mode too", "mode", kept, "not", a.mode)
		a.mode = kept
		a.modeIsKept = true
	}
	return err
}

// explainKeptMode adds the way out to the error of a Redis that is to lead.
func (a *app) explainKeptMode(err error) error {
	if err == nil || !a.modeIsKept {
		return err
	}
	return fmt.Errorf("%w\nThe mode %s was set during an earlier run, and needs this store. "+
		"If it is gone for good, start once with --mode %s --force-mode", err, a.mode, quota.LevelDBOnly)
}

// warnIfLeadHasLeft is for a command that has the folder without its mirror.
func (a *app) warnIfLeadHasLeft(ctx context.Context, folder *storeurl.Backend) {
	if folder.LevelDB == nil {
		return
	}
	records, _ := folder.LevelDB.Records(ctx) // the command's own calls report a store that fails
	if mode, _ := quota.ParseMode(records[modeRecord]); mode == quota.RedisOnly {
		a.log.Warn("quota: this folder was left in the mode redis-only, so it lacks the counts since then", "folder", folder.URL)
	}
}
