package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/text"
)

// An ingestJob is one run of quota ingest.
type ingestJob struct {
	*app
	opts     ingest.Options
	idWindow time.Duration
	rejects  rejectsFile
	monitoring

	files   []string
	streams []string // "-", and pipes, which can be read only once
	topic   *kafkaSource
}

func (a *app) ingestCommand() *cobra.Command {
	var (
		job   = &ingestJob{app: a, rejects: rejectsFile{app: a}}
		dayOf string
	)
	cmd := &cobra.Command{
		Use:   "ingest SOURCE...",
		Short: "Count uploads from files, standard input or Kafka",
		Long: `Count uploads from files, folders, standard input (-) or kafka://BROKERS/TOPIC.

Input is CSV, TSV or JSON Lines with the columns user, time or day, bytes, files (default 1) and
an optional id; or the change events of Canal, Debezium or Maxwell. Files are checked whole
before anything is counted, and the same file counts once however often it is run.

A Kafka URL takes USER:PASSWORD@ and the parameters group, since, sasl, password_file, tls,
tls_ca, tls_cert, tls_key and tls_server_name. It is read until the command is stopped.

--listen serves /healthz, /readyz and /metrics, with no login. With --mirror and a token in
$` + adminTokenVariable + `, the routes under /quota/ change the mode while it runs. A mode that
is set there outlasts a restart.`,
		Example: `  quota ingest --dry-run examples/uploads.csv
  quota ingest examples/uploads.csv
  quota ingest --columns user=owner,bytes=size --tz Asia/Shanghai logs/
  quota ingest --table media.files --where status=active 'kafka://k1:9092,k2:9092/binlog?group=billing'
  quota ingest --listen 127.0.0.1:9464 --mirror redis://cache --mode leveldb-only kafka://k1/binlog`,
		Args: wantArgs("SOURCE..."),
		RunE: func(cmd *cobra.Command, args []string) error {
			if job.opts.UploadDay = dayOf == "upload"; !job.opts.UploadDay && dayOf != "operation" {
				return usagef("--day-of is operation or upload, not %q", dayOf)
			}
			if job.idWindow <= 0 {
				return usagef("--id-window must be positive")
			}
			if cmd.Flags().Changed("table") && len(job.opts.Tables) == 0 {
				return usagef("--table is empty")
			}
			if err := errors.Join(refuseEmpty(cmd, "rejects", "user-pattern"), invalidIsUsage(job.opts.Validate())); err != nil {
				return err
			}
			if err := job.checkMonitoring(cmd); err != nil {
				return err
			}
			if err := job.sortSources(args); err != nil {
				return err
			}
			return job.run(cmd.Context())
		},
	}
	flags := cmd.Flags()
	flags.StringVar((*string)(&job.opts.Format), "format", "", "the `FORMAT`: csv, tsv, jsonl, canal, debezium or maxwell (default detected)")
	flags.StringVar(&job.opts.Columns, "columns", "", "a `LIST` such as user=owner,bytes=size,time=created_at,deleted=deleted_at,id=id")
	flags.StringVar(&job.opts.Encoding, "encoding", "", "the `NAME` of an encoding that is not Unicode, such as gb18030 or windows-1252")
	flags.StringVar(&job.opts.DateOrder, "date-order", "", "the `ORDER` in 03/04/2026: dmy or mdy")
	flags.StringVar(&job.opts.Decimal, "decimal", "", "the decimal `MARK`: point or comma")
	flags.StringSliceVar(&job.opts.Tables, "table", nil, "count the change events of `DB.TABLE` only; takes wildcards, and can be repeated")
	flags.StringVar(&dayOf, "day-of", "operation", "charge a change to the day of its `EVENT`: operation or upload")
	flags.BoolVar(&job.opts.SkipBad, "skip-bad", false, "go on past bad rows, and keep them in the rejects file")
	flags.StringVar(&job.rejects.path, "rejects", "quota-rejects.jsonl", "append what did not count, or may not have, to `FILE`")
	flags.DurationVar(&job.idWindow, "id-window", 24*time.Hour, "know a Kafka message again for this `DURATION`")
	flags.BoolVar(&job.opts.DryRun, "dry-run", false, "show what is assumed, the first events and the totals, and write nothing")
	flags.StringVar(&job.metricsAddress, "metrics", "", "serve Prometheus metrics at `ADDR`, such as 127.0.0.1:9464, under /metrics")
	flags.StringSliceVar(&job.opts.Header, "header", nil, "the column `NAMES` of input without a header row, such as user,day,files,bytes")
	readingFlags{
		dialect: &job.opts.Dialect, userPattern: &job.opts.UserPattern, where: &job.opts.Where, ignore: &job.opts.Ignore,
		sourceZone: &job.opts.SourceLocation, uploadsOnly: &job.opts.UploadsOnly,
	}.addTo(flags)
	job.listening.add(cmd, "")
	a.switchFlags(cmd)
	return cmd
}

func (j *ingestJob) sortSources(args []string) (err error) {
	if slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(strings.ToLower(arg), "kafka:") }) {
		switch {
		case len(args) > 1:
			return usagef("a Kafka topic never ends, so it must be the only source")
		case j.opts.Format == ingest.CSV || j.opts.Format == ingest.TSV || len(j.opts.Header) > 0:
			return usagef("Kafka messages must be JSON")
		}
		j.topic, err = parseKafka(args[0], j.zone)
		return err
	}
	rejects, _ := os.Stat(j.rejects.path) // nil until there is a reject
	for _, arg := range args {
		switch info, err := os.Stat(arg); {
		case arg == "-":
			j.streams = append(j.streams, arg)
		case err != nil && strings.Contains(arg, "://"):
			return usagef("%q is no file, folder, - or kafka://BROKERS/TOPIC", arg)
		case err != nil:
			return err
		case os.SameFile(info, rejects):
			return usagef("%s is the rejects file: take the rows out of it first, as docs/ingest.md shows", arg)
		case info.IsDir() || info.Mode().IsRegular():
			j.files = append(j.files, arg)
		default:
			j.streams = append(j.streams, arg)
		}
	}
	return nil
}

func (j *ingestJob) run(ctx context.Context) error {
	if err := j.prepareService(); err != nil {
		return err
	}
	conn, err := j.destination(ctx)
	if err != nil {
		return err
	}
	defer j.limitMemory()()
	if j.topic != nil {
		j.topic.opts.Trial = conn.backend.LevelDB == nil && !conn.backend.URL.IsRedis() && j.mirrorURL == ""
	}
	opts := j.clientOptions()
	opts.IDWindow = j.idWindow
	client, err := quota.New(conn.store, opts)
	if err != nil {
		return err
	}
	j.rejects.announceBad, j.rejects.dryRun = j.opts.SkipBad || j.topic != nil, j.opts.DryRun
	if j.topic != nil {
		j.rejects.fallBackOnLog()
	}
	j.opts.OnReject, j.opts.OnProgress, j.opts.Logger = j.rejects.keep, j.showProgress, j.log
	in, err := ingest.New(client, &j.opts)
	if err != nil {
		return err
	}
	if err := j.serve(conn.store, in); err != nil {
		return err
	}
	if err = j.read(ctx, in); j.topic == nil && ctx.Err() == nil {
		j.finishCatchingUp(ctx, conn.store)
	}
	if s := in.Summary(); err == nil || s.Events+s.Duplicates+s.Rejected+s.Unknown > 0 || s.Lost != nil {
		err = errors.Join(err, j.report(s, in.Explain(), client))
	} else if j.opts.DryRun && !j.json {
		j.printAssumptions(in.Explain().Assumptions)
	}
	return err
}

// destination opens the store. A dry run wants only its settings, so it creates
// none, and does without one that it cannot open.
func (j *ingestJob) destination(ctx context.Context) (*connection, error) {
	if !j.opts.DryRun {
		return j.connect(ctx, mayCreate)
	}
	j.mirrorURL = ""
	conn, err := j.connect(ctx, mustExist)
	if err == nil || errors.As(err, new(usageError)) {
		return conn, err
	}
	if !errors.Is(err, fs.ErrNotExist) {
		j.log.Warn("quota: the dry run goes on without the store", "error", err)
	}
	j.storeURL = "memory:"
	return j.connect(ctx, mayCreate)
}

func (j *ingestJob) read(ctx context.Context, in *ingest.Ingester) error {
	if j.topic != nil {
		return j.topic.consume(ctx, in, j.log)
	}
	switch err := in.Files(ctx, j.files...); {
	case errors.Is(err, ingest.ErrRejected):
		return fmt.Errorf("%w\nFix the cause, or go on without those rows with --skip-bad", err)
	case errors.Is(err, ingest.ErrOtherRows):
		return fmt.Errorf("%w\nNothing was counted", err)
	case errors.Is(err, context.Canceled), errors.Is(err, quota.ErrUnavailable):
		return fmt.Errorf("%w\nRun the same command to go on: no row of a file counts twice", err)
	case err != nil:
		return err
	}
	for _, name := range j.streams {
		if err := j.stream(ctx, in, name); err != nil {
			return err
		}
	}
	return nil
}

func (j *ingestJob) stream(ctx context.Context, in *ingest.Ingester, name string) error {
	if name == "-" {
		return in.Stream(ctx, "stdin", j.stdin)
	}
	// Opening a pipe waits for its writer, so it is left to the first Read, which
	// an interrupt does not wait for.
	r, w := io.Pipe()
	defer r.Close()
	go func() {
		f, err := os.Open(name)
		if err == nil {
			defer f.Close()
			_, err = io.Copy(w, f)
		}
		w.CloseWithError(err)
	}()
	return in.Stream(ctx, name, r)
}

func (j *ingestJob) showProgress(checked, done int64) {
	switch {
	case done == 0 && checked > 0:
		j.progressf("Checking: %s", text.Plural(checked, "row"))
	case done <= checked && checked > 0:
		j.progressf("Counting: %d%% of %s", done*100/checked, text.Plural(checked, "row"))
	default:
		j.progressf("Counting: %s", text.Plural(done, "row"))
	}
}
