"""The fastq command."""
