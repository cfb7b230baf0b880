"""Runs the SQL in its argument on a table of files, then writes a table in each of Spark's ways."""
import sys

from pyspark.sql import SparkSession

spark = SparkSession.builder.config("spark.sql.shuffle.partitions", 2).getOrCreate()
spark.sparkContext.setLogLevel("WARN")

# 1 March in Shanghai runs from 16:00 to 16:00 UTC.
spark.sql("""
CREATE TEMPORARY VIEW files AS SELECT * FROM VALUES
  ('ann', 5368709120, TIMESTAMP '2026-02-28 16:00:00Z', NULL),
  ('ann', 1, TIMESTAMP '2026-03-01 15:59:59Z', TIMESTAMP '2026-03-01 16:00:00Z'),
  ('ann', 2, TIMESTAMP '2026-03-01 16:00:00Z', NULL),
  ('bob', 8, TIMESTAMP '2026-02-28 15:59:59Z', TIMESTAMP '2026-03-01 02:00:00Z'),
  ('cy', NULL, TIMESTAMP '2026-03-01 02:00:00Z', NULL)
AS files(owner, size, created_at, deleted_at)""")
for statement in sys.argv[1].split(";"):
    if statement.strip():
        spark.sql(statement)

rows = spark.sql(r"""
SELECT *, 5 AS size, TIMESTAMP '2026-12-01 10:00:00Z' AS created_at FROM VALUES
  ('ann', '"draft'), ('CORP\\bob', 'two\nlines'), ('cy', 'screen 27"'), ('o\'neil', 'a\tb, c'), ('d"e,f', 'C:\\dir, old\\'), ('CORP\\nancy', NULL)
AS rows(owner, name)""")

rows.write.csv("csv", header=True)
rows.write.csv("tsv", header=True, sep="\t")
for codec in ["gzip", "bzip2", "deflate", "snappy", "lz4"]:
    rows.write.csv("csv-" + codec, header=True, compression=codec)
for codec in ["zstd", "lz4_raw", "lz4"]:
    rows.write.parquet("parquet-" + codec, compression=codec)
rows.write.json("json")
rows.write.orc("orc")
rows.selectExpr("owner", "size", "DATE '2026-12-01' AS day").write.partitionBy("day", "owner").json("partitioned")
rows.selectExpr("owner", "created_at", "CAST(NULL AS BIGINT) AS size").write.csv("null-sum", header=True)

stream = spark.readStream.schema(rows.schema).json("json").writeStream.trigger(availableNow=True)
stream.partitionBy("owner").option("checkpointLocation", "checkpoint").start("stream", format="parquet").awaitTermination()
