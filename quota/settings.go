package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/internal/text"
)

// settingsTimeout keeps a dead shard from holding up the work on others.
const settingsTimeout = time.Second

func (a *app) settingsCommand() *cobra.Command {
	var set bool
	cmd := &cobra.Command{
		Use:   "settings",
		Short: "Show or change the zone, TTL and date layout that a store has recorded",
		Long: `Show the zone, TTL and date layout that a store has recorded. Commands use them unless told
otherwise, and refuse another zone or layout.

--set records those that --tz and the URL's ttl and date_layout give. It converts no counter:
after a change of zone or layout, reconcile the days that matter.`,
		Example: "  quota settings\n  quota settings --set --tz Asia/Shanghai --store 'redis://localhost?ttl=90d'",
		Args:    wantArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			url, err := a.parseStore()
			if err != nil {
				return err
			}
			given, how := url.Settings(), mustExist
			if cmd.Flag("tz").Changed {
				given.Zone = a.zone
			}
			if set && given == (settings.Settings{}) {
				return usagef("--set needs --tz, or ttl or date_layout in the store's URL")
			} else if set {
				how = mayCreate
			}
			backend, err := a.openUnchecked(cmd.Context(), url, how)
			if err == nil {
				err = backend.Ping(cmd.Context())
			}
			if err == nil && set {
				err = given.Record(cmd.Context(), backend.Records(), true)
			}
			if err != nil {
				return err
			}
			return a.printSettings(cmd.Context(), backend)
		},
	}
	cmd.Flags().BoolVar(&set, "set", false, "record the settings that are given")
	return cmd
}

func (a *app) printSettings(ctx context.Context, backend *storeurl.Backend) error {
	stored, err := settings.Read(ctx, backend.Records())
	if err != nil {
		return err
	}
	shown := struct {
		Zone       string `json:"zone,omitempty"`
		TTL        string `json:"ttl,omitempty"`
		DateLayout string `json:"date_layout,omitempty"`
	}{DateLayout: stored.DateLayout}
	if stored.Zone != nil {
		shown.Zone = stored.Zone.String()
	}
	if days := stored.TTL / (24 * time.Hour); stored.TTL != days*24*time.Hour {
		shown.TTL = stored.TTL.String()
	} else if days > 0 {
		shown.TTL = fmt.Sprintf("%dd", days)
	}
	if a.json {
		return a.printJSON(shown)
	}
	const none = "not recorded"
	fmt.Fprintf(a.stdout, "zone         %s\nttl          %s\n", cmp.Or(shown.Zone, none), cmp.Or(shown.TTL, none))
	if backend.URL.IsRedis() {
		fmt.Fprintf(a.stdout, "date_layout  %s\n", text.Safe(cmp.Or(shown.DateLayout, none)))
	}
	return nil
}

// chooseZone takes the store's zone if --tz is not given. It looks before the
// command opens the store, as its arguments are read in that zone. A failure is
// left for the command to meet.
func (a *app) chooseZone(cmd *cobra.Command, args []string) {
	url, err := a.parseStore()
	namesStores := strings.Contains(cmd.Use, "URL")
	if namesStores {
		url, err = storeurl.Parse(args[0])
	}
	known := cmd.Flag("tz").Changed
	if !known && err == nil {
		if zone := a.peekZone(cmd.Context(), url); zone != nil {
			a.zone, known = zone, true
		}
	}
	// To copy or compare two stores takes no zone, so a default says nothing of theirs.
	if a.copies = namesStores; known || !a.copies {
		a.settings.Zone = a.zone
	}
}

func (a *app) peekZone(ctx context.Context, url *storeurl.URL) *time.Location {
	backend, err := a.reach(ctx, url, storeurl.Options{MustExist: true, Now: a.now, Logger: slog.New(slog.DiscardHandler)}, true)
	if err != nil {
		return nil
	}
	defer backend.Close()
	if url.IsRedis() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, settingsTimeout)
		defer cancel()
	}
	if backend.Ping(ctx) != nil {
		return nil
	}
	stored, _ := settings.Read(ctx, backend.Records())
	return stored.Zone
}

// useSettings returns backend with the TTL and date layout that it has recorded,
// unless its URL gives others. A command that writes records its own in a store
// that is empty.
func (a *app) useSettings(ctx context.Context, backend *storeurl.Backend, how access) (*storeurl.Backend, error) {
	if backend.Held != nil {
		return backend, a.joinHolder(ctx, backend)
	}
	brief, cancel := context.WithTimeout(ctx, settingsTimeout)
	defer cancel()
	url := backend.URL
	stored, err := settings.Read(brief, backend.Records())
	if errors.Is(err, quota.ErrUnavailable) {
		if how == mayCreate {
			a.log.Warn("the store's settings cannot be read, so the command's own hold", "store", url, "zone", a.zone, "error", err)
		}
		return backend, nil
	}
	given := url.Settings()
	given.Zone = a.settings.Zone
	if err = cmp.Or(err, given.Compare(stored)); ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	isNew := how == mayCreate && stored == settings.Settings{} && backend.IsEmpty(ctx)
	if isNew {
		stored.TTL = a.settings.TTL
	} else if how == mayCreate {
		given.WarnOfTTL(stored, a.log)
	}
	a.settings.TTL = cmp.Or(a.settings.TTL, given.TTL, stored.TTL)

	due, inUse := url.Or(stored).Settings(), backend.Settings()
	if cmp.Or(due.TTL, inUse.TTL) != inUse.TTL || cmp.Or(due.DateLayout, inUse.DateLayout) != inUse.DateLayout {
		a.closers = a.closers[:len(a.closers)-1]
		if err := backend.Close(); err != nil {
			return nil, err
		}
		if backend, err = a.openUnchecked(ctx, url.Or(stored), how); err != nil {
			return nil, err
		}
	}
	if isNew {
		return backend, a.recordSettings(ctx, backend)
	}
	return backend, nil
}

func (a *app) recordSettings(ctx context.Context, backend *storeurl.Backend) error {
	ours := backend.Settings()
	if ours.Zone = a.settings.Zone; a.copies {
		ours.TTL = backend.URL.Settings().TTL
	}
	if err := ours.Record(ctx, backend.Records(), false); err != nil {
		a.log.Warn("the store's settings are not recorded", "store", backend.URL, "error", err)
		return nil
	}
	// A run that counted nothing, as after a typo, binds no later one. But a service on
	// Redis can have others beside it, which have read the record and go on counting.
	shared := a.isService && backend.URL.IsRedis()
	a.closers = append(a.closers, func() error {
		ctx := context.WithoutCancel(ctx)
		if !shared && backend.IsEmpty(ctx) {
			return settings.Forget(ctx, backend.Records())
		}
		return nil
	})
	stored, err := settings.Read(ctx, backend.Records()) // another process may have been first
	return cmp.Or(err, ours.Compare(stored))
}
