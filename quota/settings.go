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
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/internal/text"
)

// settingsTimeout keeps a dead shard from holding up the work on others.
const settingsTimeout = time.Second

// A settingsJob is a run of quota settings.
type settingsJob struct {
	*app
	set      bool
	counting settings.Counting
}

func (a *app) settingsCommand() *cobra.Command {
	j := &settingsJob{app: a}
	cmd := &cobra.Command{
		Use:   "settings",
		Short: "Show or change the zone, TTL and way of counting that a store has recorded",
		Long: `Show the zone, TTL, date layout and way of counting that a store has recorded. Commands use them
unless told otherwise, and refuse another zone or layout.

--set records those that the flags and the URL's ttl and date_layout give. It converts no counter:
after a change of zone or layout, reconcile the days that matter.

Upgrade every writer before you set --totals or --uploads-only, and restart them all afterwards.
Then quota reconcile --totals seeds the totals with what users have stored so far.`,
		Example: `  quota settings
  quota settings --set --tz Asia/Shanghai --store 'redis://localhost?ttl=90d'
  quota settings --set --totals --uploads-only`,
		Args: wantArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error { return j.run(cmd) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&j.set, "set", false, "record the settings that are given")
	flags.BoolVar(&j.counting.Totals, "totals", false, "keep a running total of what each user stores; --totals=false stops that")
	flags.BoolVar(&j.counting.UploadsOnly, "uploads-only", false, "leave deletes out of the days; --uploads-only=false counts them again")
	return cmd
}

func (j *settingsJob) run(cmd *cobra.Command) error {
	ctx := cmd.Context()
	url, err := j.parseStore()
	if err != nil {
		return err
	}
	given := url.Settings()
	if cmd.Flag("tz").Changed {
		given.Zone = j.zone
	}
	changesCounting := cmd.Flag("totals").Changed || cmd.Flag("uploads-only").Changed
	how := mustExist
	switch {
	case !j.set && changesCounting:
		return usagef("--totals and --uploads-only need --set")
	case j.set && given == (settings.Settings{}) && !changesCounting:
		return usagef("--set needs --tz, --totals or --uploads-only, or ttl or date_layout in the store's URL")
	case j.set:
		how = mayCreate
	}
	backend, err := j.openUnchecked(ctx, url, how)
	if err == nil {
		err = backend.Ping(ctx)
	}
	if err == nil && j.set {
		err = given.Record(ctx, backend.Records(), true)
	}
	if err == nil && changesCounting {
		err = j.changeCounting(cmd, backend)
	}
	if err != nil {
		return err
	}
	return j.printSettings(ctx, backend)
}

// changeCounting leaves as it is what the flags do not name.
func (j *settingsJob) changeCounting(cmd *cobra.Command, backend *storeurl.Backend) error {
	stored, err := settings.Read(cmd.Context(), backend.Records())
	if err != nil {
		return err
	}
	if !cmd.Flag("totals").Changed {
		j.counting.Totals = stored.Totals
	}
	if !cmd.Flag("uploads-only").Changed {
		j.counting.UploadsOnly = stored.UploadsOnly
	}
	if j.counting == stored.Counting {
		return nil
	}
	if err := j.counting.Record(cmd.Context(), backend.Records()); err != nil {
		return err
	}
	fmt.Fprintln(j.stderr, "Restart each writer that is running: it counts as before until then.")
	if j.counting.Totals && !stored.Totals {
		fmt.Fprintln(j.stderr, "Then seed the totals with quota reconcile --totals, if users have stored anything already.")
	}
	return nil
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

		Totals      bool `json:"totals,omitempty"`
		UploadsOnly bool `json:"uploads_only,omitempty"`
	}{DateLayout: stored.DateLayout, Totals: stored.Totals, UploadsOnly: stored.UploadsOnly}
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
	state := map[bool]string{true: "on", false: "off"}
	fmt.Fprintf(a.stdout, "totals       %s\nuploads_only %s\n", state[shown.Totals], state[shown.UploadsOnly])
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
		return backend, a.joinHolder(ctx, backend, how)
	}
	url := backend.URL
	stored, err := a.readSettings(ctx, backend, how)
	if errors.Is(err, quota.ErrUnavailable) {
		// A login that may touch only users' keys can still see whether there are totals.
		if a.needsCounting(how) && (!goredis.IsForbidden(err) || backend.ShowsTotals(ctx)) {
			return nil, fmt.Errorf("%s: read its settings, which say whether it keeps totals and counts deletes: %w", url, err)
		}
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
	isNew := how == mayCreate && stored == settings.Settings{Counting: stored.Counting} && backend.IsEmpty(ctx)
	if isNew {
		stored.TTL = a.settings.TTL
	} else if how == mayCreate {
		given.WarnOfTTL(stored, a.log)
	}
	var takenOver settings.Counting
	if isNew && stored.Counting == (settings.Counting{}) {
		takenOver = a.settings.Counting
	}
	if err := a.followCounting(cmp.Or(stored.Counting, takenOver), how); err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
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
		return backend, a.recordSettings(ctx, backend, takenOver)
	}
	return backend, nil
}

// needsCounting reports whether the command is to write, and has yet to learn how. A guess
// would leave a total short for good, or count deletes in days that should have none.
func (a *app) needsCounting(how access) bool {
	return !a.hasCounting && (how == mayCreate || a.command == "reconcile")
}

// readSettings gives up soon, unless the command cannot do without them.
func (a *app) readSettings(ctx context.Context, backend *storeurl.Backend, how access) (settings.Settings, error) {
	if !a.needsCounting(how) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, settingsTimeout)
		defer cancel()
	}
	return settings.Read(ctx, backend.Records())
}

// followCounting counts as the command's first store does. Another that it writes to must
// have the same settings.
func (a *app) followCounting(stored settings.Counting, how access) error {
	switch {
	case !a.hasCounting:
		a.settings.Counting = stored
		a.hasCounting = true
	case how == mayCreate && stored != a.settings.Counting:
		return fmt.Errorf("%w: it has %s, and the first store has %s; make them the same with quota settings --set",
			quota.ErrSettings, stored.Flags(), a.settings.Flags())
	}
	return nil
}

func (a *app) recordSettings(ctx context.Context, backend *storeurl.Backend, takenOver settings.Counting) error {
	ours := backend.Settings()
	ours.Counting = takenOver
	if ours.Zone = a.settings.Zone; a.copies {
		ours.TTL = backend.URL.Settings().TTL
	}
	if err := ours.Record(ctx, backend.Records(), false); err != nil {
		a.log.Warn("the store's settings are not recorded", "store", backend.URL, "error", err)
		return nil
	}
	// A run that counted nothing, as after a typo, binds no later one. But a service on
	// Redis can have others beside it, which have read the record and go on counting.
	shared := a.command == "serve" && backend.URL.IsRedis()
	a.closers = append(a.closers, func() error {
		ctx := context.WithoutCancel(ctx)
		if !shared && backend.IsEmpty(ctx) {
			return ours.Forget(ctx, backend.Records())
		}
		return nil
	})
	stored, err := settings.Read(ctx, backend.Records()) // another process may have been first
	return cmp.Or(err, ours.Compare(stored))
}
