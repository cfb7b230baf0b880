package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/cli/tablequery"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile"
	"github.com/quota/quota/reconcile/parquet"
)

// A reconcileJob is the command line of quota reconcile.
type reconcileJob struct {
	*app
	opts             reconcile.Options
	layout           reconcile.Layout
	period           dayRange
	query, queryFile string
	tables           []string
	wait             time.Duration
	undo, asOf       string
	isGiven          func(flag string) bool

	consumers []progress.Consumer // whose rules apply
	written   []string            // the queries for tables
	warnings  []string            // about the databases
}

func (a *app) reconcileCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reconcile SOURCE...",
		Short: "Compare the counters with the true totals, and correct them",
		Long: `Compare the counters with the true totals, and with --apply correct them.

A SOURCE holds totals or raw events, and all of them are summed:
  FILE                           CSV, TSV or JSON Lines, compressed or not, or Parquet
  FOLDER                         part files from Spark, Hive or MapReduce
  -                              standard input
  mysql://USER:PASSWORD@HOST/DB  with --table or --query; also mariadb:// and postgres://

A counter of the period that the source lacks becomes zero. In a query, {from} is the
first day and {until} is the day after the last. The exit status is 3 if differences are left.

If Kafka consumers feed the store, their --day-of and --uploads-only apply, and a difference
is corrected only once they have passed the moment of the source. See quota status.

With --totals it seeds or corrects the running totals, from rows of user, files and bytes.
A file is true as of its modification time, and a total that was written since is left as busy.`,
		Example: `  quota reconcile totals.csv
  quota reconcile warehouse/day=2026-03-01 --from 2026-03-01 --to 2026-03-01 --apply --report changes.jsonl
  quota reconcile --undo changes.jsonl --apply
  quota reconcile mysql://batch@db/media --table files --apply
  quota reconcile --totals inventory.csv --as-of 2026-03-01T02:00:00Z --apply
  quota reconcile mysql://batch@db/media --query 'SELECT owner, created_at, size FROM files
      WHERE created_at >= {from} AND created_at < {until}'`,
	}
	j := &reconcileJob{app: a, period: a.rangeFlags(cmd, "the last day", "yesterday")}
	a.mirrorFlag(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&j.opts.Apply, "apply", false, "make the corrections")
	flags.BoolVar(&j.opts.Force, "force", false, "accept a source that looks incomplete or doubled")
	flags.BoolVar(&j.opts.Totals, "totals", false, "compare the running totals, and no day")
	flags.StringVar(&j.asOf, "as-of", "", "the `TIME` at which the source of --totals was true (default a file's modification time)")
	flags.BoolVar(&j.opts.AllowOpenDay, "allow-open-day", false, "accept a day that has not ended; uploads newer than the source are taken away")
	flags.StringVar(&j.opts.Journal, "report", "", "record each change and its old value in `FILE` before making it; {from}, {to} and {today} in the name become dates")
	flags.StringVar(&j.undo, "undo", "", "put back the old values in a report `FILE`")
	flags.IntVar(&j.opts.Rate, "rate", 0, "read or correct at most `N` counters a second")
	flags.Func("shard", "take only part `I/N` of the users; I may count from 0 or from 1", j.setShard)
	flags.StringVar(&j.opts.TempDir, "temp-dir", "", "the `DIR` for what does not fit in memory (default $TMPDIR)")
	flags.DurationVar(&j.wait, "wait", reconcile.DefaultWait, "wait this `DURATION` for the consumers, and then leave the differences as busy")
	flags.StringSliceVar(&j.tables, "table", nil, "write the query for the table `NAME`, by the consumer's rules; can be repeated")
	flags.StringVar(&j.query, "query", "", "the `SQL` to run on each database")
	flags.StringVar(&j.queryFile, "query-file", "", "read the query from `FILE`")
	flags.StringVar(&j.layout.Columns, "columns", "", "a `LIST` like user=owner,bytes=size,time=created_at,deleted=deleted_at,id=id")
	flags.StringSliceVar(&j.layout.Header, "header", nil, "the column `NAMES` of files without a header row (default user,day,files,bytes)")
	flags.StringVar(&j.layout.Format, "format", "", "the `FORMAT` of files: csv, tsv, jsonl or parquet (default detected)")
	flags.StringVar(&j.layout.Encoding, "encoding", "", "the `NAME` of the text's encoding, such as gb18030 (default UTF-8)")
	flags.StringVar(&j.layout.DateOrder, "date-order", "", "the `ORDER` of a date like 03/04/2026: dmy or mdy")
	flags.StringVar(&j.layout.Decimal, "decimal", "", "the `MARK` before a fraction: point or comma")
	flags.Func("day-of", "charge a soft delete to the day of its `EVENT`: operation or upload (default the consumers', or operation)", j.setDayOf)
	readingFlags{
		dialect: &j.layout.Dialect, userPattern: &j.layout.UserPattern, where: &j.layout.Where, ignore: &j.layout.Ignore,
		sourceZone: &j.layout.SourceLocation, uploadsOnly: &j.layout.UploadsOnly,
	}.addTo(flags)
	cmd.MarkFlagsMutuallyExclusive("query", "query-file", "table")
	j.isGiven = flags.Changed

	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if err := refuseEmpty(cmd, "as-of", "report", "undo", "query", "query-file", "user-pattern"); err != nil {
			return err
		}
		if j.undo != "" {
			return wantArgs()(cmd, args)
		}
		return wantArgs("SOURCE...")(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return j.run(cmd.Context(), args) }
	return cmd
}

func (j *reconcileJob) setShard(s string) error {
	first, second, _ := strings.Cut(s, "/")
	shard, errShard := strconv.Atoi(first)
	shards, errShards := strconv.Atoi(second)
	if errShard != nil || errShards != nil || shards < 1 || shard < 0 || shard > shards {
		return errors.New("want a part and the number of parts, such as 1/4")
	}
	j.opts.Shard, j.opts.Shards = shard, shards
	return nil
}

func (j *reconcileJob) setDayOf(event string) error {
	if j.layout.UploadDay = event == "upload"; !j.layout.UploadDay && event != "operation" {
		return errors.New("want operation or upload")
	}
	return nil
}

func (j *reconcileJob) run(ctx context.Context, args []string) (err error) {
	if j.opts.From, j.opts.To, err = j.period.days(); err != nil {
		return err
	}
	j.opts.Journal = j.nameReport(j.opts.Journal, j.opts.From, j.opts.To)
	j.opts.Location, j.opts.Now, j.opts.OnProgress = j.zone, j.now, j.showProgress
	if err := j.readAsOf(); err != nil {
		return err
	}
	if j.wait < 0 {
		return usagef("--wait cannot be negative")
	}
	sources, err := j.sources(ctx, args)
	if err != nil {
		return err
	}
	how := mustExist
	if j.opts.Apply && j.undo == "" {
		how = mayCreate
	}
	conn, err := j.connect(ctx, how)
	if err != nil {
		return err
	}

	var report *reconcile.Report
	if j.undo != "" {
		report, err = reconcile.Undo(ctx, conn.store, &j.opts, j.undo)
	} else {
		report, err = j.compare(ctx, conn, sources)
	}
	if report != nil {
		report.Warnings = append(report.Warnings, j.warnings...)
		j.print(report, conn, err == nil)
	}
	return j.explain(report, err)
}

func (j *reconcileJob) readAsOf() (err error) {
	switch {
	case j.asOf == "":
	case !j.opts.Totals:
		return usagef("--as-of is for --totals")
	case j.asOf == "now":
		j.opts.AsOf = j.now()
	default:
		if j.opts.AsOf, err = table.ParseTime(j.asOf, j.zone, ""); err != nil {
			return usagef("--as-of: %w", err)
		}
	}
	return nil
}

func (j *reconcileJob) compare(ctx context.Context, conn *connection, sources []reconcile.Source) (*reconcile.Report, error) {
	if j.opts.Totals && !j.settings.Totals {
		return nil, usagef("the store keeps no totals, so they would be wrong again after the next upload: first run %s", j.suggest("settings", "--set", "--totals"))
	}
	if err := j.takeRules(ctx, conn.store); err != nil {
		return nil, err
	}
	if len(j.tables) > 0 && !j.opts.Force && !slices.ContainsFunc(sources, func(s reconcile.Source) bool { return !s.CurrentRows }) {
		if err := j.checkTables(); err != nil {
			return nil, err
		}
	}
	j.opts.Wait = j.wait
	if j.wait == 0 || conn.backend.LevelDB != nil { // No consumer can run while this process has the folder.
		j.opts.Wait = -1
	}
	return reconcile.Run(ctx, conn.store, &j.opts, sources...)
}

// explain gives the outcome its exit status, and says what to do next.
func (j *reconcileJob) explain(report *reconcile.Report, err error) error {
	switch {
	case errors.Is(err, reconcile.ErrOpenDay):
		return usagef("%w\nUploads newer than the source would be taken away. To accept that, add --allow-open-day", err)
	case errors.Is(err, reconcile.ErrNoHistory), errors.Is(err, tablequery.ErrUndatedDeletes):
		return fmt.Errorf("%w\n%s", err, historyChoices)
	case errors.Is(err, reconcile.ErrRefused):
		return fmt.Errorf("%w\nNothing was changed. Check the source, --from, --to and --tz; if they are right, add --force", err)
	case errors.Is(err, quota.ErrInvalid) && !errors.As(err, new(*table.RowError)):
		return usageError{err}
	case err != nil && report != nil && report.Applied:
		return fmt.Errorf("%w\nThe run stopped partway. Run it again to finish", err)
	case err == nil && report.Left() > 0:
		return errFound
	}
	return err
}

func (j *reconcileJob) showProgress(p reconcile.Progress) {
	if p.Waiting > 0 {
		j.progressf("%s different; waiting for %s", text.Count(p.Differences), text.Plural(p.Waiting, "consumer"))
		return
	}
	j.progressf("%s read, %s scanned, %s different, %s corrected",
		text.Plural(p.Rows, "row"), text.Plural(p.Scanned, "counter"), text.Count(p.Differences), text.Count(p.Corrected))
}

// sources checks all that it can before a long scan of the store begins.
func (j *reconcileJob) sources(ctx context.Context, args []string) (sources []reconcile.Source, err error) {
	if j.layout.Format == "parquet" { // A Parquet file says what it is.
		j.layout.Format = ""
	}
	if err := j.layout.Validate(); err != nil {
		return nil, usageError{err}
	}
	if j.queryFile != "" {
		query, err := os.ReadFile(j.queryFile)
		if err != nil {
			return nil, err
		}
		j.query = strings.TrimPrefix(string(query), "\ufeff")
	}
	if j.query != "" && !slices.ContainsFunc(args, isDatabase) {
		return nil, usagef("a query needs a SOURCE such as mysql://HOST/DB or postgres://HOST/DB")
	}
	if j.isGiven("table") && (len(j.tables) == 0 || slices.Contains(j.tables, "") || !slices.ContainsFunc(args, isDatabase)) {
		return nil, usagef("--table needs a name, and a SOURCE such as mysql://HOST/DB or postgres://HOST/DB")
	}
	if sorted := slices.Sorted(slices.Values(j.tables)); len(slices.Compact(sorted)) < len(j.tables) {
		return nil, usagef("--table names a table twice")
	}
	var paths []string
	for i, arg := range args {
		switch {
		case slices.Contains(args[:i], arg):
			return nil, usagef("%s is in the source twice", storeurl.Redact(arg))
		case arg == "-":
			sources = append(sources, reconcile.Stream(&j.layout, "standard input", j.stdin))
		case isDatabase(arg):
			source, err := j.database(ctx, arg)
			if err != nil {
				return nil, err
			}
			sources = append(sources, source)
		case strings.Contains(arg, "://"):
			return nil, usagef("%s is no source: give a file, a folder, mysql:// or postgres://", storeurl.Redact(arg))
		default:
			if _, err := os.Stat(arg); err != nil {
				return nil, err
			}
			paths = append(paths, arg)
		}
	}
	if len(paths) > 0 {
		sources = append(sources, parquet.Files(&j.layout, paths...))
	}
	return sources, nil
}
