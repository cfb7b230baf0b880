package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"runtime/debug"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/settings"
)

// A system is all that the command takes from its process, so that tests can
// stand in for it.
type system struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	// The widths are in columns, and zero for a stream that is no terminal.
	stdoutWidth, stderrWidth int

	getenv func(string) string
	now    func() time.Time
}

// An app is one run of the command.
type app struct {
	system
	console *console
	log     *slog.Logger

	storeURL  string
	mirrorURL string
	zone      *time.Location
	json      bool
	logLevel  slog.LevelVar
	logsJSON  bool

	switching

	// settings are those that each store is held to, as far as they are known.
	settings settings.Settings
	// hasCounting says that settings.Counting was read from a store.
	hasCounting bool
	copies      bool // the command works on two stores that its arguments name

	// A service runs for long, and has its stores report to observer.
	isService bool
	observer  quota.Observer

	// lockDeadline ends the wait for a LevelDB's lock, once that has begun.
	lockDeadline time.Time

	command string    // its name
	began   time.Time // relative days count from it, so that they agree across midnight
	started bool      // the command line was accepted
	closers []func() error
}

func newApp(sys system) *app {
	a := &app{system: sys, console: newConsole(sys), zone: time.UTC, switching: switching{mode: quota.Both}}
	a.stdout = writerFunc(a.console.writeResult)
	a.logAsText()
	return a
}

// run carries out a command line, and returns the exit status.
func (a *app) run(ctx context.Context, args []string) int {
	a.began = a.now()
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // cobra reads os.Args for nil
	// cobra prints an unknown topic of help by itself.
	root.SetOut(writerFunc(func(p []byte) (int, error) {
		_, err := io.WriteString(a.stdout, hidePasswords(string(p), args))
		return len(p), err
	}))
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !a.started {
		a.findLogFormat(args)
		err = usageError{err}
	}
	err = withCleanup(err, a.close())
	a.console.clearProgress()
	return a.exit(ctx, cmd, args, err)
}

// storeName returns the URLs of the store and its mirror, without their passwords.
func (a *app) storeName() string {
	url, _ := a.parseStore() // it was read before
	if a.mirrorURL != "" {
		return url.String() + " and " + storeurl.Redact(a.mirrorURL)
	}
	return url.String()
}

// close closes what the command opened, the latest first.
func (a *app) close() (err error) {
	for _, closer := range slices.Backward(a.closers) {
		err = errors.Join(err, closer())
	}
	a.closers = nil
	return err
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "quota",
		Short: "Count the files and bytes that each user uploads per day",
		Long: `Count the files and bytes that each user uploads per day.

Stores:
  leveldb:DIR                    an embedded database; the default is ` + defaultStore + `
  redis://USER:PASSWORD@HOST     one server; rediss:// for TLS
  redis-cluster://H1,H2          a cluster
  redis-sentinel://H1,H2/NAME    a primary that sentinels watch
  memory:                        gone when the command ends

Exit status: 0 done, 1 failed, 2 wrong usage, 3 differences or problems left as they are.`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetIn(a.stdin)
	root.SetErr(a.stderr)

	flags := root.PersistentFlags()
	flags.StringVar(&a.storeURL, "store", "", "the store's `URL` (default $QUOTA_STORE, or "+defaultStore+")")
	flags.Var(zoneValue{&a.zone}, "tz", "the `ZONE` whose calendar days are counted, such as Asia/Shanghai, if the store has recorded none")
	flags.BoolVar(&a.json, "json", false, "print results as JSON")
	flags.Var(logFormatValue{a}, "log-format", "the `FORMAT` of what goes to stderr: text, or json with a time and level on each line")
	flags.BoolFunc("verbose", "log details, those of the Redis client too", func(string) error {
		a.logLevel.Set(slog.LevelDebug)
		return nil
	})

	for _, cmd := range []*cobra.Command{
		a.addCommand(), a.getCommand(), a.rangeCommand(), a.exportCommand(),
		a.ingestCommand(), a.reconcileCommand(), a.migrateCommand(), a.diffCommand(), a.doctorCommand(), a.reapCommand(),
		a.topCommand(), a.limitsCommand(), a.eraseCommand(), a.serveCommand(), a.settingsCommand(), a.statusCommand(),
	} {
		run := cmd.RunE
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if err := refuseEmpty(cmd, "store", "mirror"); err != nil {
				return err
			}
			a.started = true
			a.command = cmd.Name()
			a.chooseZone(cmd, args)
			return run(cmd, args)
		}
		addCompletions(cmd)
		root.AddCommand(cmd)
	}
	formats := cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp)
	_ = root.RegisterFlagCompletionFunc("log-format", formats) // fails only for a flag that is missing or has one
	return root
}

// releaseVersion is set by the linker in a release archive.
var releaseVersion string

func version() string {
	if releaseVersion != "" {
		return releaseVersion
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
