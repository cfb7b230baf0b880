package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/cli/tablequery"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile"
)

const databaseDialTimeout = 10 * time.Second

// A driver is what differs between the databases.
type driver struct {
	open func(u *url.URL, secure *tls.Config, getenv func(string) string) (*sql.DB, error)
	// zoneParam is the URL parameter with which users set the zone themselves.
	zoneParam string
	// These statements set the zone, by its name or its offset. Behind PgBouncer, only a
	// transaction is sure to keep its server.
	setZone, setOffset string
	dialect            *tablequery.Dialect
}

var (
	mysqlDriver    = &driver{openMySQL, "time_zone", "SET time_zone = '%s'", "SET time_zone = '%s'", tablequery.MySQL}
	postgresDriver = &driver{openPostgres, "timezone", "SET LOCAL TIME ZONE '%s'", "SET LOCAL TIME ZONE INTERVAL '%s' HOUR TO MINUTE", tablequery.PostgreSQL}

	drivers = map[string]*driver{"mysql": mysqlDriver, "mariadb": mysqlDriver, "postgres": postgresDriver, "postgresql": postgresDriver}
)

func isDatabase(arg string) bool {
	scheme, _, isURL := strings.Cut(arg, "://")
	return isURL && drivers[scheme] != nil
}

func openMySQL(u *url.URL, secure *tls.Config, getenv func(string) string) (*sql.DB, error) {
	config, err := mysql.ParseDSN("tcp(" + u.Host + ")/?" + strings.ReplaceAll(u.RawQuery, "/", "%2F"))
	if err != nil {
		return nil, err
	}
	password, _ := u.User.Password()
	config.User, config.Passwd = u.User.Username(), cmp.Or(password, getenv("MYSQL_PWD"))
	config.DBName, config.Logger = strings.TrimPrefix(u.Path, "/"), &mysql.NopLogger{}
	config.Timeout = cmp.Or(config.Timeout, databaseDialTimeout)
	if secure != nil {
		config.TLS, config.AllowFallbackToPlaintext = secure, false
	}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

func openPostgres(u *url.URL, secure *tls.Config, _ func(string) string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(u.String())
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), errors.New("the URL has a setting that is not valid")) // Its own text quotes the URL.
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, databaseDialTimeout)
	if !u.Query().Has("default_query_exec_mode") {
		config.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec // A named statement would stay on a server that PgBouncer shares.
	}
	if secure != nil {
		requireTLS(&config.Config, secure)
	}
	return stdlib.OpenDB(*config), nil
}

// requireTLS leaves one way to each host. By default pgx has two, with TLS and without.
func requireTLS(config *pgconn.Config, secure *tls.Config) {
	hosts := append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port}}, config.Fallbacks...)
	hosts = slices.CompactFunc(hosts, func(a, b *pgconn.FallbackConfig) bool { return a.Host == b.Host && a.Port == b.Port })
	for _, host := range hosts {
		host.TLSConfig = secure.Clone()
		host.TLSConfig.ServerName = cmp.Or(secure.ServerName, host.Host)
	}
	config.TLSConfig, config.Fallbacks = hosts[0].TLSConfig, hosts[1:]
}

// takeCommonParams takes out of u the parameters for TLS and the password that the
// URLs of Redis and Kafka have too. Without any for TLS it returns nil.
func takeCommonParams(u *url.URL) (*tls.Config, error) {
	var common, own []string
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		switch {
		case strings.HasPrefix(pair, "tls_"), strings.HasPrefix(pair, "password_file="):
			common = append(common, pair)
		case strings.HasPrefix(pair, "time_zone="): // whose + is no space
			own = append(own, strings.ReplaceAll(pair, "+", "%2B"))
		default:
			own = append(own, pair)
		}
	}
	if slices.Contains(own, "tls=true") || slices.ContainsFunc(common, func(pair string) bool { return strings.HasPrefix(pair, "tls_") }) {
		if mode := u.Query().Get("tls"); mode != "" && mode != "true" {
			return nil, errors.New("the tls_ parameters go with tls=true")
		}
		common, own = append(common, "tls=true"), slices.DeleteFunc(own, func(pair string) bool { return pair == "tls=true" })
	}
	u.RawQuery = strings.Join(own, "&")
	servers, err := storeurl.ParseServers("sql://host?"+strings.Join(common, "&"), "1", nil)
	if err != nil {
		return nil, err
	}
	password, err := servers.Password()
	if err != nil {
		return nil, err
	} else if password != "" {
		u.User = url.UserPassword(u.User.Username(), password)
	}
	return servers.TLS()
}

// database returns the source that runs the query on the database at raw.
func (j *reconcileJob) database(ctx context.Context, raw string) (reconcile.Source, error) {
	name := storeurl.Redact(raw)
	u, err := url.Parse(raw)
	switch {
	case err != nil || strings.Contains(u.Path+u.Fragment, "@") || u.User == nil && u.Path == "" && strings.Contains(u.RawQuery, "@"):
		return reconcile.Source{}, usagef("%s is no valid URL: in a password, write / as %%2F, ? as %%3F, # as %%23 and %% as %%25", name)
	case strings.TrimSpace(j.query) == "" && len(j.tables) == 0:
		return reconcile.Source{}, usagef("%s needs --query or --query-file, or --table", name)
	}
	d := drivers[u.Scheme]
	secure, err := takeCommonParams(u)
	if err != nil {
		return reconcile.Source{}, usagef("%s: %w", name, err)
	}
	db, err := d.open(u, secure, j.getenv)
	if err != nil {
		return reconcile.Source{}, usagef("%s: %w", name, err)
	}
	j.closers = append(j.closers, db.Close)
	db.SetMaxIdleConns(0) // One that waited through the scan may have been dropped.
	if err := db.PingContext(ctx); err != nil {
		return reconcile.Source{}, fmt.Errorf("%s: %w", name, err)
	}

	source := &database{reconcileJob: j, driver: d, db: db, name: name, ownZone: u.Query().Get(d.zoneParam)}
	return reconcile.Source{Live: true, CurrentRows: len(j.tables) > 0, Read: func(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
		if err := source.read(ctx, period, emit); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	}}, nil
}

// A database is one source of a job.
type database struct {
	*reconcileJob
	*driver
	db   *sql.DB
	name string
	// ownZone is the session's, if the URL sets it.
	ownZone string
}

func (d *database) read(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
	tx, err := d.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // It wrote nothing.
	queries, err := d.queries(ctx, tx)
	if err != nil {
		return err
	}
	for _, q := range queries {
		if err := d.chooseSessionZone(ctx, tx, period, cmp.Or(q.Layout.SourceLocation, period.Location)); err != nil {
			return err
		}
		if err := reconcile.Query(&q.Layout, tx, q.SQL).Read(ctx, period, emit); err != nil {
			return err
		}
	}
	return nil
}

// queries returns the one that was given, or writes one for each table.
func (d *database) queries(ctx context.Context, tx *sql.Tx) (queries []tablequery.Query, err error) {
	if len(d.tables) == 0 {
		return []tablequery.Query{{SQL: d.query, Layout: d.layout}}, nil
	}
	for _, name := range d.tables {
		rules, err := d.rulesFor(name)
		if err != nil {
			return nil, err
		}
		write := tablequery.Write
		if d.opts.Totals {
			write = tablequery.WriteTotals
		}
		q, err := write(ctx, tx, d.dialect, name, rules, d.now())
		if err != nil {
			return nil, fmt.Errorf("the table %s: %w", text.Safe(name), err)
		}
		queries = append(queries, q)
		d.written = appendNew(d.written, q.SQL)
	}
	return queries, nil
}

// appendNew is for what a second reading of a source would repeat.
func appendNew(list []string, s string) []string {
	if slices.Contains(list, s) {
		return list
	}
	return append(list, s)
}

func (d *database) chooseSessionZone(ctx context.Context, tx *sql.Tx, period reconcile.Period, zone *time.Location) error {
	if d.ownZone == "" {
		return d.useZone(ctx, tx, period, zone)
	}
	if !sameOffsets(d.ownZone, zone, period) {
		d.warnings = appendNew(d.warnings, fmt.Sprintf("%s sets the session's %s to %s, and its dates and times were read as those of %s. "+
			"If the query reads a column that has a zone, the days are wrong: leave %[2]s out, or give that zone as --source-tz", d.name, d.zoneParam, d.ownZone, zone))
	}
	return nil
}

// sameOffsets reports whether a zone's name, as a URL gives it, agrees with zone
// at both ends of a period.
func sameOffsets(name string, zone *time.Location, p reconcile.Period) bool {
	var named *time.Location
	return zoneValue{&named}.Set(strings.Trim(name, `'"`)) == nil &&
		p.From.Start(named).Equal(p.From.Start(zone)) && p.To.AddDays(1).Start(named).Equal(p.To.AddDays(1).Start(zone))
}

// useZone makes the database write times in the zone in which they are read. MySQL often knows no zone
// by name, and an offset does as well while the clocks do not change.
func (d *driver) useZone(ctx context.Context, tx *sql.Tx, p reconcile.Period, zone *time.Location) error {
	start, end := p.From.Start(p.Location).In(zone), p.To.AddDays(1).Start(p.Location)
	if _, change := start.ZoneBounds(); change.IsZero() || change.After(end) {
		_, err := tx.ExecContext(ctx, fmt.Sprintf(d.setOffset, start.Format("-07:00")))
		return err
	}
	if _, err := tx.ExecContext(ctx, fmt.Sprintf(d.setZone, strings.ReplaceAll(zone.String(), "'", "''"))); err != nil {
		return fmt.Errorf("the clocks of %s change in the period, and the database does not know that zone: "+
			"load its zone tables or, if the query reads no column that has a zone, add ?%s=%%27%%2B00:00%%27 to the URL: %w",
			zone, d.zoneParam, err)
	}
	return nil
}
