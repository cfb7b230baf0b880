package main

import (
	"cmp"
	"context"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reaper"
)

func (a *app) reapCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reap PATTERN",
		Short: "Delete Redis keys, however big, without blocking the server",
		Long: `Delete Redis keys, however big, without blocking the server.

PATTERN is a glob, as SCAN takes it. Without --apply the keys are only listed.`,
		Example: "  quota reap --store redis://localhost 'visitors:2025*'\n  quota reap --store redis://localhost 'visitors:2025*' --apply",
		Args:    wantArgs("PATTERN"),
	}
	apply := cmd.Flags().Bool("apply", false, "delete the keys")
	paged := cmd.Flags().Bool("paged", false, "delete in pages even where the server allows UNLINK")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		r := &reaping{app: a, Pattern: args[0], Applied: *apply}
		if err := r.run(cmd.Context(), *paged); err != nil {
			if r.Deleted > 0 {
				err = fmt.Errorf("%w\nDeleted %s before that. Run it again to finish", err, text.Plural(r.Deleted, "key"))
			}
			return err
		}
		if a.json {
			return a.printJSON(r)
		}
		r.printSummary()
		return nil
	}
	return cmd
}

// A reaping is one run of the command, and its result.
type reaping struct {
	Pattern  string `json:"pattern"`
	Applied  bool   `json:"applied"`
	Matched  int    `json:"matched"`
	Members  int64  `json:"members"`
	Counters int    `json:"counters"`         // of the keys matched
	Unsized  int    `json:"unsized,omitzero"` // likewise; each counts as one member
	Deleted  int    `json:"deleted"`
	Resumed  int    `json:"resumed"`
	// Keys is filled only for a listing in JSON.
	Keys []listedKey `json:"keys,omitzero"`

	app    *app
	store  *quota.RedisStore
	reaper *reaper.Reaper
}

type listedKey struct {
	Key     string `json:"key"`
	Type    string `json:"type"`
	Members int64  `json:"members"`
	TTL     int64  `json:"ttl_seconds"` // -1 if there is none
}

func (r *reaping) run(ctx context.Context, paged bool) error {
	a := r.app
	url, err := a.parseStore()
	switch {
	case err != nil:
		return err
	case r.Pattern == "": // SCAN would match every key
		return usagef("PATTERN is empty")
	case !url.IsRedis():
		return usagef("reap works on Redis, and the store is %s; name one with --store", url)
	}
	backend, err := a.open(ctx, url, mustExist)
	if err != nil {
		return err
	}
	r.store = backend.RedisStore
	if r.reaper, err = reaper.New(backend.Redis, &reaper.Options{Paged: paged, Logger: a.log}); err != nil {
		return err
	}
	layout, err := keyscan.ReadLayout(ctx, backend.Redis)
	if err := cmp.Or(err, layout.Err()); err != nil {
		return err
	}
	if r.Applied {
		a.progressf("finishing earlier deletions")
		// UNLINK can work for a user who may not read the reaper's own keys.
		if r.Resumed, err = r.reaper.Resume(ctx); err != nil && ctx.Err() == nil {
			a.log.Warn("earlier deletions, if there are any, were not finished", "error", err)
		}
	} else if a.json {
		r.Keys = []listedKey{}
	}
	for _, primary := range layout.Primaries {
		if err := keyscan.Scan(ctx, primary.Client, r.Pattern, func(page []keyscan.Key) error { return r.visit(ctx, page) }); err != nil {
			return err
		}
	}
	return layout.Verify(ctx)
}

func (r *reaping) visit(ctx context.Context, page []keyscan.Key) error {
	const progressMembers = 10_000
	var (
		batch   []string
		members int64
	)
	for _, key := range page {
		if r.reaper.Owns(key.Name) {
			continue
		}
		r.Matched++
		if r.Members += key.Members; key.Unsized {
			r.Unsized++
		}
		if _, ok := r.store.ParseKey(key.Name); ok {
			r.Counters++
		}
		if !r.Applied {
			r.list(key)
			continue
		}
		if batch, members = append(batch, key.Name), members+key.Members; members >= progressMembers {
			if err := r.delete(ctx, batch); err != nil {
				return err
			}
			batch, members = nil, 0
		}
	}
	if !r.Applied {
		r.app.progressf("%s found", text.Plural(r.Matched, "key"))
		return r.app.console.resultError()
	}
	return r.delete(ctx, batch)
}

func (r *reaping) delete(ctx context.Context, keys []string) error {
	r.app.progressf("%s deleted; %s found", text.Plural(r.Deleted, "key"), text.Plural(r.Members, "member"))
	deleted, err := r.reaper.Delete(ctx, keys...)
	r.Deleted += deleted
	return err
}

func (r *reaping) list(key keyscan.Key) {
	a, listed, ttl := r.app, listedKey{key.Name, key.Type, key.Members, -1}, "never"
	if key.Err != nil {
		listed.Type, ttl = "unknown", "unknown"
	} else if key.TTL >= 0 {
		listed.TTL, ttl = int64(key.TTL.Seconds()), key.TTL.Truncate(time.Second).String()
	}
	if a.json {
		if !utf8.ValidString(key.Name) {
			listed.Key = text.Safe(key.Name)
		}
		r.Keys = append(r.Keys, listed)
		return
	}
	const columns = "%-7s  %11s  %11s  %s"
	if r.Matched == 1 {
		fmt.Fprintln(a.stdout, a.paint(bold, fmt.Sprintf(columns, "type", "members", "expires", "key")))
	}
	members := text.Count(key.Members)
	if key.Unsized || key.Err != nil {
		members = "unknown"
	}
	fmt.Fprintf(a.stdout, columns+"\n", text.Safe(listed.Type), members, ttl, text.Safe(key.Name))
}

func (r *reaping) printSummary() {
	a, members := r.app, text.Plural(r.Members, "member")
	if r.Resumed > 0 {
		fmt.Fprintf(a.stdout, "Finished %s that had been cut short.\n", text.Plural(r.Resumed, "deletion"))
	}
	if r.Counters > 0 {
		fmt.Fprintln(a.stdout, a.paint(yellow, "The pattern matches "+text.Plural(r.Counters, "quota counter")+"."))
	}
	if r.Unsized > 0 {
		fmt.Fprintln(a.stdout, a.paint(yellow, "The size of "+text.Plural(r.Unsized, "key")+" was not checked, as the type is unknown."))
	}
	switch {
	case r.Matched == 0:
		fmt.Fprintln(a.stdout, "No key matches.")
	case r.Applied:
		fmt.Fprintf(a.stdout, "Deleted %s with %s.\n", text.Plural(r.Deleted, "key"), members)
	default:
		fmt.Fprintf(a.stdout, "Would delete %s with %s. Add --apply to do it.\n", text.Plural(r.Matched, "key"), members)
	}
}
